//go:build browser

package console_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// tab drives Chromium as a user would: by what the page says, with real keys.
type tab struct {
	t         *testing.T
	ctx       context.Context
	site      string
	downloads string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newTab starts a browser that can reach only loopback. A script error or a breach of the page's policy fails the test.
func newTab(t *testing.T, site string) *tab {
	t.Helper()
	ctx, stop := chromedp.NewContext(context.WithoutCancel(t.Context()), chromedp.WithAllocatorOptions(
		chromedp.DisableGPU, chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("lang", "en-US")))
	b := &tab{t: t, ctx: ctx, site: site, downloads: t.TempDir()}
	messages, heard := chromedp.Console(ctx), make(chan struct{})
	t.Cleanup(func() { stop(); <-heard })
	go func() {
		defer close(heard)
		for message, err := range messages {
			refusal := message.Source == "network" && strings.Contains(message.Text, "status of 4")
			if err == nil && !refusal && (message.Type == "error" || message.Type == chromedp.ConsoleException) {
				t.Errorf("the browser reports: %s (%s:%d)", message.Text, message.URL, message.Line)
			}
		}
	}()
	_, err := chromedp.Call(ctx, browser.SetDownloadBehavior,
		browser.SetDownloadBehaviorParams{Behavior: browser.SetDownloadBehaviorBehaviorAllow, DownloadPath: b.downloads})
	must(t, err)
	b.do(chromedp.EmulateViewport(1280, 800), chromedp.Navigate(site))
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// until evaluates an expression until it is truthy. In it, scope is the open dialog or else the page.
func (b *tab) until(what, expression string) {
	b.t.Helper()
	script := `{ const scope = document.querySelector("dialog") ?? document.body; Boolean(` + expression + `) }`
	for deadline := time.Now().Add(90 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		done, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](script))
		if done {
			return
		}
		if time.Now().After(deadline) {
			b.t.Fatalf("waited in vain for %s (error: %v). The page says:\n%s", what, err, b.eval("document.body.innerText"))
		}
	}
}

func (b *tab) eval(expression string) string {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	must(b.t, err)
	return value
}

func (b *tab) see(texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		b.until("the text "+text, fmt.Sprintf("scope.innerText.includes(%q)", text))
	}
}

func (b *tab) miss(texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		b.until("the absence of "+text, fmt.Sprintf("!document.body.innerText.includes(%q)", text))
	}
}

// loaded is true unless a page is on its way, which would replace what is there.
const loaded = `document.querySelector("main:not([aria-busy])")`

// focus moves the keyboard to the first element that matches a selector and a condition on e.
func (b *tab) focus(what, selector, condition string) {
	b.t.Helper()
	b.until(what, fmt.Sprintf(loaded+` && [...scope.querySelectorAll(%q)].some((e) => !e.ariaBusy && (%s) && (e.focus(), e === document.activeElement))`, selector, condition))
}

// press uses the keyboard on the link or button with that text or label, so every journey also proves that it needs no mouse.
func (b *tab) press(name string) {
	b.t.Helper()
	b.focus("the control "+name, "a, button, summary", fmt.Sprintf("e.ariaLabel === %[1]q || e.innerText === %[1]q", name))
	b.do(chromedp.KeyEvent(kb.Enter))
}

// enter types over a field, or into a list to choose from it. It takes names and values in turn.
func (b *tab) enter(pairs ...string) {
	b.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		b.focus("the field "+pairs[i], "input, select", fmt.Sprintf("e.name === %q", pairs[i]))
		b.eval("document.activeElement.select?.()")
		b.do(chromedp.KeyEvent(pairs[i+1]))
	}
}

// tick changes the checkbox with that label.
func (b *tab) tick(label string) {
	b.t.Helper()
	b.focus("the checkbox "+label, "input", fmt.Sprintf("e.ariaLabel === %q", label))
	b.do(chromedp.KeyEvent(" "))
}

// visit follows the menu.
func (b *tab) visit(page string) {
	b.t.Helper()
	b.until("the last page to load", loaded+`?.toggleAttribute("data-old", true)`)
	b.press(page)
	b.until("the page "+page, `document.querySelector("main:not([data-old]) h1")`)
}

// confirm presses a dialog's button and waits for it to close.
func (b *tab) confirm(name string) {
	b.t.Helper()
	b.press(name)
	b.until("the dialog to close", `!document.querySelector("dialog")`)
}

func (b *tab) signIn(username, password string) {
	b.t.Helper()
	b.enter("username", username, "password", password+kb.Enter)
	b.see("Sign out")
}

// look checks that the page fits its window, wide and narrow. With SCREENSHOTS set, it keeps pictures there, light and dark.
func (b *tab) look(name string) {
	b.t.Helper()
	for _, width := range []int64{390, 1280} {
		b.do(chromedp.EmulateViewport(width, 800))
		b.until(fmt.Sprintf("%s to fit %d pixels", name, width), "document.documentElement.scrollWidth <= innerWidth")
		if dir := os.Getenv("SCREENSHOTS"); dir != "" {
			b.photograph(filepath.Join(dir, fmt.Sprintf("%s-%d", name, width)))
		}
	}
}

func (b *tab) photograph(path string) {
	b.t.Helper()
	const theme = "document.documentElement.dataset.theme"
	defer b.eval(fmt.Sprintf("%s = %q", theme, b.eval(theme)))
	for _, shade := range []string{"light", "dark"} {
		b.eval(fmt.Sprintf("%s = %q", theme, shade))
		picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		must(b.t, err)
		must(b.t, os.WriteFile(path+"-"+shade+".png", picture, 0o600))
	}
}
