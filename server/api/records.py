"""Routes for the history and the events."""

from typing import Annotated, Any, Literal
from urllib.parse import quote

from fastapi import APIRouter, Query
from fastapi.responses import JSONResponse, Response, StreamingResponse
from pydantic import BaseModel, Field

from db.history import PAGE, Page, Span
from db.transfer import export_samples
from server.api import views
from server.api.lookup import NamedLoop
from server.config.fields import Moment

router = APIRouter(tags=["records"])


class Paging(BaseModel, extra="forbid"):
    limit: Annotated[int, Field(ge=1, le=10 * PAGE)] = PAGE
    cursor: Annotated[int | None, Field(gt=-(2**63), lt=2**63, description="`next` from the page before")] = None


class HistoryQuery(Paging):
    order: Literal["oldest", "newest"] = "oldest"
    start: Moment | None = None
    end: Moment | None = None
    format: Literal["json", "csv"] = "json"


class EventQuery(Paging):
    order: Literal["oldest", "newest"] = "newest"
    cursor: Annotated[int | None, Field(ge=0, lt=2**31, description="`next` from the page before")] = None
    kind: Annotated[str | None, Field(pattern="^[a-z_]{1,30}$")] = None


@router.get("/loops/{loop}/history")
async def get_history(loop: NamedLoop, query: Annotated[HistoryQuery, Query()]) -> Response:
    """A page of samples, or with `format=csv` all of them."""
    span = Span(query.start, query.end)
    if query.format == "csv":
        latest = await loop.query(loop.history.latest)  # an outage is then a clear refusal, and not a file cut short
        headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(loop.name)}.csv"}
        return StreamingResponse(
            export_samples(loop.history, span, list(loop.config.variables), list(loop.config.cv), latest),
            media_type="text/csv",
            headers=headers,
        )

    def page() -> Response:
        found = loop.history.samples(span, Page(query.limit, query.cursor, query.order == "newest"))
        return JSONResponse(_page([views.sample(record) for record in found], "sample", query.limit))

    return await loop.query(page)


@router.get("/loops/{loop}/events")
async def get_events(loop: NamedLoop, query: Annotated[EventQuery, Query()]) -> dict[str, Any]:
    page = Page(query.limit, query.cursor, query.order == "newest")
    found = await loop.query(loop.history.events, page, query.kind)
    return _page([views.event(*pair) for pair in found], "id", query.limit)


def _page(items: list[dict[str, Any]], key: str, limit: int) -> dict[str, Any]:
    return {"items": items, "next": items[-1][key] if len(items) == limit else None}
