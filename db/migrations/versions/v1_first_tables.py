"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "samples",
        sa.Column("loop", sa.String, primary_key=True),
        sa.Column("number", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("mode", sa.String, nullable=False),
        sa.Column("gap", sa.Boolean, nullable=False),
        sa.Column("values", sa.JSON, nullable=False),
        sa.Column("details", sa.JSON, nullable=False),
        sa.Index("samples_by_time", "loop", "time"),
    )
    op.create_table(
        "events",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("key", sa.String, nullable=False, unique=True),
        sa.Column("loop", sa.String, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("sample", sa.BigInteger, nullable=False),
        sa.Column("level", sa.String, nullable=False),
        sa.Column("kind", sa.String, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("details", sa.JSON, nullable=False),
        sa.Index("events_by_loop", "loop", "id"),
    )
    op.create_table(
        "changes",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("key", sa.String, nullable=False, unique=True),
        sa.Column("loop", sa.String, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("path", sa.JSON, nullable=False),
        sa.Column("values", sa.JSON, nullable=False),
        sa.Index("changes_by_loop", "loop", "id"),
    )
    op.create_table(
        "models",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("loop", sa.String, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("summary", sa.JSON, nullable=False),
        sa.Column("document", sa.Text, nullable=False),
    )
    op.create_table(
        "schedule",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("loop", sa.String, nullable=False),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("variable", sa.String, nullable=False),
        sa.Column("value", sa.Double, nullable=False),
        sa.Column("state", sa.String, nullable=False),
    )
    op.create_table(
        "experiments",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("loop", sa.String, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("request", sa.JSON, nullable=False),
        sa.Column("length", sa.Integer, nullable=False),
        sa.Column("state", sa.String, nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("first_sample", sa.BigInteger),
        sa.Column("last_sample", sa.BigInteger),
    )
