"""A seeded campaign of faults against a real server, judged by the PLC's own record of what was written."""

from studies.faults.campaign import run

__all__ = ["run"]
