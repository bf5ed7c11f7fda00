"""Summaries for trends. They are made from the samples when they are first needed, so nothing is converted here."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.create_table(
        "summaries",
        sa.Column("loop", sa.String, primary_key=True),
        sa.Column("width", sa.Double, primary_key=True),
        sa.Column("start", sa.Double, primary_key=True),
        sa.Column("keys", sa.JSON, nullable=False),
        sa.Column("extremes", sa.LargeBinary, nullable=False),
    )
