// What plain HTML lacks for a keyboard: arrows along the tabs, and menus that close.

/** `dismiss(menu)` closes a menu. The listeners on the document end with `signal`. */
function listenToKeys(root, dismiss, signal) {
  root.addEventListener("keydown", (event) => {
    if (event.target.role != "tab") return
    const tabs = [...event.target.parentElement.children], at = tabs.indexOf(event.target)
    const to = {ArrowLeft: at - 1, ArrowRight: (at + 1) % tabs.length, Home: 0, End: -1}[event.key]
    if (to === undefined) return
    event.preventDefault()
    tabs.at(to).focus()
    tabs.at(to).click()
  })
  document.addEventListener("keydown", (event) => {
    const menu = root.querySelector(".menu")
    if (event.key != "Escape" || !menu) return
    menu.previousElementSibling.focus()
    dismiss(menu)
  }, {signal})
  document.addEventListener("pointerdown", (event) => {
    const menu = root.querySelector(".menu")
    if (menu && !event.composedPath().some((each) => each.matches?.(".menu, .opener"))) dismiss(menu)
  }, {signal})
}
