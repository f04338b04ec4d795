// Joins the page to Python: frames come in, and the visitor's events go out.

const NOTICED_SECONDS = 0.7, WORRYING_SECONDS = 6
const ENDINGS = {
  closed: "This page has been closed. To go on, make a new one, as by running its cell again.",
  lost: "The connection to the server was lost. Reloading keeps your settings, but not the fit or any uploaded file.",
  silent: "Python has not answered. Its kernel is busy, or has been restarted. After a restart, run this cell again.",
}

class Page {
  constructor(model, bokehDocument) {
    Object.assign(this, {model, root: make("div"), banner: make("div", "banner"), guest: make("div"), arrays: new Map()})
    this.viewer = Math.random().toString(36).slice(2)
    this.sent = this.answered = 0
    this.waiting = [] // What to do once each event has been answered.
    this.plots = new Plots(bokehDocument.constructor, (...event) => this.send(...event))
    this.listeners = new AbortController()
    this.banner.role = "alert"
    this.listen()
    listenToKeys(this.root, (menu) => this.send(menu, "dismiss"), this.listeners.signal)
  }

  /** Tell Python of an event, if the element has a handler for it. It resolves once a frame has answered. */
  send(element, kind, value = null) {
    if (this.ending || (element && !element.described.on?.includes(kind))) return Promise.resolve()
    const number = ++this.sent
    if (element) element.awaited = number
    this.model.send_msg({viewer: this.viewer, number, at: element?.described.at ?? "", kind, value, href: location.href})
    const answer = new Promise((resolve) => this.waiting.push({number, resolve, kind, since: performance.now()}))
    this.showStanding()
    return answer
  }

  /** For keys and sliders: one event is under way at a time, and the newest value follows it. */
  async sendLatest(element, kind) {
    element.hasNews = true
    if (element.isSending) return
    element.isSending = true
    while (element.hasNews) {
      element.hasNews = false
      await this.send(element, kind, element.value)
    }
    element.isSending = false
    this.draw()
  }

  /** Send at once any value that `sendLatest` holds back, so that a later click cannot overtake it. */
  flushSliders() {
    for (const slider of this.root.querySelectorAll("input[type=range]")) {
      if (slider.hasNews) this.send(slider, "slide", slider.value)
      slider.hasNews = false
    }
  }

  sendFile(element, file) {
    if (!file) return
    upload(file, async (part) => {
      await this.send(element, "file", part)
      return this.page.is_receiving
    })
  }

  listen() {
    const on = (kind, listener) => this.root.addEventListener(kind, listener)
    on("click", ({target}) => {
      const button = target.closest("button")
      if (button?.described) this.press(button)
    })
    on("input", ({target}) => {
      if (target.type == "range") this.sendLatest(target, "slide")
      if (target.type != "text" && target.type != "search") return
      target.isTyping = true
      if (target.described.on?.includes("draft")) this.sendLatest(target, "draft")
    })
    on("change", ({target}) => {
      if (target.type == "range" || !target.described) return
      this.flushSliders()
      target.isTyping = target.hasNews = false
      if (target.type == "file") {
        this.sendFile(target, target.files[0])
        target.value = ""
      } else {
        this.send(target, "enter", ["checkbox", "radio"].includes(target.type) ? target.checked : target.value)
      }
    })
    on("focusout", ({target}) => (target.isTyping = false))
    on("dragover", (event) => event.dataTransfer.types.includes("Files") && event.preventDefault())
    on("drop", (event) => {
      if (!event.dataTransfer.files.length) return
      event.preventDefault() // Else the browser would leave the page to show the file.
      const picker = event.target.closest(".picker, .menu, section")?.querySelector("input[type=file]")
      if (picker) this.sendFile(picker, event.dataTransfer.files[0])
    })
  }

  press(button) {
    if (button.matches(".skip")) this.root.querySelector(".run").focus()
    else if (button.matches(".copy")) copy(button, button.parentElement.nextElementSibling)
    else if (button.matches(".paste")) this.sendFile(button, new File([button.previousElementSibling.value], "pasted"))
    else if (button.described.picture) savePicture(this.root, button.described.picture)
    else {
      this.flushSliders()
      this.send(button, "press")
    }
  }

  /** Take a frame. One that names arrays from frames that this viewer missed is asked for again, whole. */
  receive(text) {
    if (!text) return
    const page = JSON.parse(text), arrays = page.new_arrays, wanted = new Map()
    for (const name of page.arrays) {
      const array = name in arrays ? new Float64Array(fromBase64(arrays[name]).buffer) : this.arrays.get(name)
      if (array) wanted.set(name, array)
    }
    this.arrays = wanted
    this.answered = page.answered[this.viewer] ?? 0
    if (page.closed) this.end("closed")
    if (page.download?.viewer == this.viewer) download(page.download.name, new Blob([fromBase64(page.download.data)]))
    this.page = page
    this.isWhole = wanted.size == page.arrays.length
    for (const {resolve} of this.waiting.filter(({number}) => number <= this.answered)) resolve()
    this.waiting = this.waiting.filter(({number}) => number > this.answered)
    if (!this.isWhole && this.answered && !this.waiting.some(({kind}) => kind == "greet")) this.send(null, "greet")
    this.draw()
    this.followAddress()
  }

  draw() {
    if (!this.page) return
    const menu = this.root.querySelector(".menu"), opener = menu?.previousElementSibling
    const wasInMenu = menu?.contains(this.root.getRootNode().activeElement)
    if (this.root.firstChild?.className != this.page.tree[2].class) this.plots.typeSize = null
    patchChildren(this.root, [this.page.tree], {
      updated: (element, before) => this.updated(element, before),
      isAwaited: (element) => element.isSending || element.awaited > this.answered,
    })
    this.plots.tidy()
    this.revealed?.scrollIntoView({block: "nearest"}) // Again at each frame, until what was asked for has arrived.
    if (!this.page.tree[2]["data-busy"] || this.revealed?.querySelector("figure")) this.revealed = null
    if (wasInMenu && !menu.isConnected) opener.focus()
    this.showStanding()
  }

  updated(element, before) {
    const {chart, tex, guest, reveal} = element.described
    if (chart && this.isWhole) this.plots.show(element, this.arrays)
    if (tex && tex != before.tex) window.katex?.render(tex, element, {output: "mathml", throwOnError: false})
    if (guest && element.firstChild != this.guest) element.replaceChildren(this.guest)
    if (reveal > before.reveal) this.revealed = element
    if (element.type == "search" && !before.at && !matchMedia("(pointer: coarse)").matches) element.focus()
    return !!(chart || tex || guest)
  }

  /** The address follows the study, without an entry in the history. Browsers limit the rate of such changes. */
  followAddress() {
    if (!this.page.address) return
    this.addressTimer ??= setTimeout(() => {
      this.addressTimer = null
      const address = new URL(location.href)
      for (const [key, value] of Object.entries(this.page.address)) {
        if (value) address.searchParams.set(key, value)
        else address.searchParams.delete(key)
      }
      if (address.href != location.href) history.replaceState(history.state, "", address)
    }, 120)
  }

  end(ending) {
    this.ending ??= ending
    this.showStanding()
  }

  /** A page that cannot answer must not look alive. */
  showStanding() {
    const seconds = this.waiting.length ? (performance.now() - this.waiting[0].since) / 1000 : 0
    const isSilent = seconds > WORRYING_SECONDS && !this.model.is_served
    const standing = this.ending ?? (isSilent ? "silent" : seconds > NOTICED_SECONDS && this.answered ? "working" : "")
    this.root.ariaBusy = this.waiting.length > 0 && !this.ending
    if (this.ending) {
      for (const control of this.root.querySelectorAll("button, input, select, textarea")) {
        if (control.described && !control.described.picture) control.disabled = true
      }
    }
    if (standing == this.standing) return
    this.standing = standing
    this.banner.className = `banner ${standing}`
    this.banner.replaceChildren(ENDINGS[standing] ?? (standing ? "Working…" : ""))
    if (standing == "lost") this.banner.append(Object.assign(make("button", "", "Reload"), {onclick: () => location.reload()}))
  }
}

export function render({model, view, el}) {
  const page = new Page(model, view.model.document)
  const showGuest = () => page.guest.replaceChildren(...[model.get_child("guest")].filter(Boolean))
  view.el.dataset.lmSuppressShortcuts = "true" // Else JupyterLab takes the keys for its own commands.
  if (!document.querySelector("meta[name=viewport]")) {
    document.head.append(Object.assign(make("meta"), {name: "viewport", content: "width=device-width, initial-scale=1"}))
  }
  el.append(page.banner, page.root)
  page.receive(model.frame)
  showGuest()
  model.on("frame", () => page.receive(model.frame))
  model.on("guest", showGuest)
  // A change of size can come after a guest's figures are built and before Panel has given them a layout to measure.
  const measureLayout = view.measure_layout.bind(view)
  view.measure_layout = () => {
    if (view.child_views.length) view.update_layout()
    measureLayout()
  }
  view.model.document.on_event("connection_lost", () => page.end("lost"))

  // In a notebook the channel to Python may open a little after the page is drawn.
  page.send(null, "greet")
  let ticks = 0
  const timer = setInterval(() => {
    if (!page.answered && ++ticks % 4 == 0 && ticks < 40) page.send(null, "greet")
    page.showStanding()
  }, 250)
  model.on("remove", () => {
    clearInterval(timer)
    page.listeners.abort()
    page.plots.destroy()
  })
}
