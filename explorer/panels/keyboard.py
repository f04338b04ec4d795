"""What Bokeh's widgets lack for a keyboard: tabs that answer keys, a way past the controls, and menus that close."""

from typing import ClassVar

import param
from panel.reactive import ReactiveHTML

from explorer.panels import look

_SKIP = f"""
a {{ position: absolute; left: 8px; top: 8px; z-index: 1001; padding: 5px 12px; white-space: nowrap;
  font: 15px {look.FONT}; color: {look.ACCENT}; background: {look.GROUND}; }}
a:not(:focus) {{ clip-path: inset(50%); }}
"""
_RENDER = """
const root = view.parent.el
const part = name => [...view.parent.views.all_views()].find(each => each.el?.classList?.contains(name))
state.part = part
const has = (event, name) => event.composedPath().some(each => each.classList?.contains(name))
root.dataset.lmSuppressShortcuts = "true"  // Else JupyterLab takes the keys for its own commands.

const skipToRun = event => {
  event.preventDefault()
  event.stopPropagation()
  part("first-button").shadow_el.querySelector("button").focus()
}
skip.addEventListener("click", skipToRun)

// Bokeh makes a button, or the tabs' headers, anew at each change. That drops the focus, so it is put back.
const alike = (target, scope) => [...scope.querySelectorAll(target.matches(".bk-tab") ? ".bk-tab" : target.tagName)]
state.timer = setInterval(() => {
  if (!state.held || !document.hasFocus()) return
  const {target, scope, place} = state.held
  if (document.activeElement != document.body) return
  const heir = target.isConnected ? target : alike(target, scope)[place]
  heir?.focus()
  if (document.activeElement != document.body) focused(heir)
}, 150)
const follow = list => {
  const name = () => {
    list.role = "tablist"
    for (const tab of list.children) Object.assign(tab, {role: "tab", ariaSelected: tab.matches(".bk-active")})
  }
  if (list.role != "tablist") new MutationObserver(name).observe(list, {childList: true})
  name()
}
const focused = target => {
  const scope = target.getRootNode()
  state.held = {target, scope, place: alike(target, scope).indexOf(target)}
  if (target.matches(".bk-tab")) follow(target.parentElement)
  if (target.role == "slider") target.ariaLabel ??= target.getRootNode().querySelector(".bk-slider-title")?.textContent
  if (target.matches(":focus-visible") && ["none", "dotted"].includes(getComputedStyle(target).outlineStyle)) {
    Object.assign(target.style, {outline: "2px solid var(--design-primary-color)", outlineOffset: "-2px"})
    target.addEventListener("blur", () => Object.assign(target.style, {outline: "", outlineOffset: ""}), {once: true})
  }
}
state.listeners = new AbortController()
const options = {signal: state.listeners.signal}
root.addEventListener("keyup", event => focused(event.composedPath()[0]), options)
root.addEventListener("keydown", event => {
  const target = event.composedPath()[0]
  if (event.key == "Tab") state.held = null
  else if (event.key != "Escape") focused(target)
  if (!target.matches(".bk-tab")) return
  const tabs = [...target.parentElement.children], at = tabs.indexOf(target)
  const to = {Enter: at, " ": at, ArrowLeft: at - 1, ArrowRight: (at + 1) % tabs.length, Home: 0, End: -1}[event.key]
  if (to === undefined) return
  event.preventDefault()
  tabs.at(to).focus()
  focused(tabs.at(to))
  tabs.at(to).click()
}, options)
document.addEventListener("keydown", event => {
  if (event.key != "Escape" || !data.menu) return
  const button = part(`opens-${data.menu}`).shadow_el.querySelector("button")
  button.focus()
  focused(button)
  data.dismissals += 1
}, options)
document.addEventListener("pointerdown", event => {
  state.held = null
  if (data.menu && !has(event, "menu") && !has(event, "menu-button")) data.dismissals += 1
}, options)
"""
_REVEAL = """
const plots = state.part("plots").el, top = each => each.getBoundingClientRect().top
plots.scrollBy({top: top(state.part("views").el) - top(plots), behavior: "smooth"})
"""
_RESIZE = """
for (const each of view.parent.views.all_views()) if (each.model.type == "Figure") each.invalidate_layout()
"""


class Keyboard(ReactiveHTML):
    """The first child of the page's root. It finds the other parts by their CSS classes."""

    menu = param.String("", doc="The title of the menu that is open.")
    dismissals = param.Integer(0, doc="It rises at Escape, or at a click outside that menu.")
    is_large = param.Boolean(False, doc="A change has the plots measure their labels again.")
    reveals = param.Integer(0, doc="A rise scrolls the tabs into sight.")
    returns = param.Integer(0, doc="A rise scrolls back to the first plot.")

    _template = '<a id="skip" href="#">Skip the controls</a>'
    _scripts: ClassVar = {
        "render": _RENDER,
        "is_large": f"setTimeout(() => {{{_RESIZE}}}, 100)",
        "reveals": f"setTimeout(() => {{{_REVEAL}}}, 500)",
        "returns": 'state.part("plots").el.scrollTo({top: 0, behavior: "smooth"})',
        "remove": "state.listeners?.abort(); clearInterval(state.timer)",
    }

    def __init__(self) -> None:
        super().__init__(stylesheets=[_SKIP], width=0, height=0, margin=0)
