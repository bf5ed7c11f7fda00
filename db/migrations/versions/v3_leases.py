"""Which servers are alive, and which of them runs each loop."""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.create_table(
        "servers",
        sa.Column("name", sa.String, primary_key=True),
        sa.Column("address", sa.String, nullable=False),
        sa.Column("loops", sa.JSON, nullable=False),
        sa.Column("expires", sa.Double, nullable=False),
    )
    op.create_table(
        "leases",
        sa.Column("loop", sa.String, primary_key=True),
        sa.Column("holder", sa.String),
        sa.Column("expires", sa.Double, nullable=False),
        sa.Column("state", sa.JSON, nullable=False),
    )
