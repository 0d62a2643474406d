"""A page with twenty uncacheable objects, for a real browser."""
import time

IMAGE = f'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"><!--{"x" * 30000}--></svg>'

OBJECTS = {"/o/style.css": ("text/css", "body { margin: 3px }"),
           "/o/script.js": ("text/javascript", "window.classic = true"),
           "/o/module.js": ("text/javascript", "window.modular = true"),
           **{f"/o/{number}.svg": ("image/svg+xml", IMAGE) for number in range(17)}}

PAGE = ("<!doctype html><link rel=icon href=data:,><link rel=stylesheet href=o/style.css>"
        "<script src=o/script.js></script><script type=module src=o/module.js></script>"
        + "".join(f"<img src='o/{number}.svg?a=b&amp;c=d e'>" for number in range(17)))

# JavaScript that is true once every object has had its effect.
IS_WHOLE = ("window.classic && window.modular && getComputedStyle(document.body).margin == '3px'"
            " && [...document.images].every(image => image.naturalWidth == 7)")


def gallery(delay_s=0, vary="Accept, Accept-Encoding, Cookie"):
    """An origin's handler. The page, at /, sets a new cookie each time."""
    def handler(request):
        time.sleep(delay_s)
        headers = {"Cache-Control": "no-store"}
        if request.path == "/":
            request.reply(PAGE, headers={**headers, "Content-Type": "text/html",
                                         "Set-Cookie": f"visit={time.monotonic_ns()}"})
        else:
            kind, content = OBJECTS[request.path]
            request.reply(content, headers={**headers, "Content-Type": kind, "Vary": vary})
    return handler
