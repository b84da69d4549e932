"""Solara's server, closed to every page but its own. Solara itself checks neither `Origin` nor `Host`."""

from urllib.parse import urlsplit

from solara.server import settings
from solara.server.starlette import app as solara_app
from starlette.datastructures import Headers, MutableHeaders
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

_LOCAL = ["127.0.0.1", "localhost", "[::1]"]  # on any port, since an SSH tunnel may use another
_ASSETS = "/_solara/cdn"
_NO_FRAMES = {"content-security-policy": "frame-ancestors 'none'", "x-frame-options": "DENY"}


def _is_from_its_own_page(scope: Scope) -> bool:
    """A browser names the page behind a request in `Origin`, but for an image or a frame only in `Sec-Fetch-Site`."""
    headers = Headers(scope=scope)
    if (origin := headers.get("origin")) and urlsplit(origin).netloc.lower() != headers.get("host", "").lower():
        return False
    if headers.get("sec-fetch-site", "none") in ("same-origin", "none"):
        return True
    asked = scope.get("method"), scope["path"], headers.get("sec-fetch-mode"), headers.get("sec-fetch-dest")
    return asked == ("GET", "/", "navigate", "document")  # a link to the page itself


class SameOrigin:
    """Starlette's CORS middleware lets websockets through."""

    def __init__(self, inner: ASGIApp) -> None:
        self._inner = inner

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_unframed(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_NO_FRAMES)
            await send(message)

        if scope["type"] == "lifespan" or _is_from_its_own_page(scope):
            await self._inner(scope, receive, send_unframed)
        elif scope["type"] == "websocket":
            await WebSocketClose()(scope, receive, send)
        else:
            await PlainTextResponse("This dashboard answers only its own page.", 403)(scope, receive, send_unframed)


# Solara's own route fetches any asset that is missing, and deletes any folder that is asked for.
solara_app.router.routes[:] = [
    Mount(_ASSETS, StaticFiles(directory=settings.assets.proxy_cache_dir, check_dir=False)),
    *(route for route in solara_app.router.routes if route.path != _ASSETS),
]
app = SameOrigin(TrustedHostMiddleware(solara_app, _LOCAL, www_redirect=False))
