package formats_test

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/testenv"
)

// browser is headless Chromium, driven by the DevTools protocol over a pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *bufio.Reader
	sent     int
	session  string
	events   []message
}

type message struct {
	ID     int             `json:"id"`
	Method string          `json:"method"`
	Result json.RawMessage `json:"result"`
	Error  json.RawMessage `json:"error"`
	Params struct {
		Request struct{ URL string }
		Entry   struct{ Text string }
	} `json:"params"`
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newBrowser starts a Chromium for which no name resolves.
func newBrowser(t *testing.T) *browser {
	t.Helper()
	testenv.NeedProgram(t, "chromium")
	profile, err := os.MkdirTemp("", "whichhop") //nolint:usetesting // helpers may still write to it as they die, which would fail t.TempDir
	must(t, err)
	cmd := exec.Command("chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=1280,900",
		"--user-data-dir="+profile, "--remote-debugging-pipe")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	theirCommands, commands, err := os.Pipe()
	must(t, err)
	replies, theirReplies, err := os.Pipe()
	must(t, err)
	cmd.ExtraFiles = []*os.File{theirCommands, theirReplies}
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_, _, _, _ = cmd.Wait(), commands.Close(), replies.Close(), os.RemoveAll(profile)
	})
	must(t, theirCommands.Close())
	must(t, theirReplies.Close())
	must(t, replies.SetReadDeadline(time.Now().Add(4*time.Minute)))

	b := &browser{t: t, commands: commands, replies: bufio.NewReader(replies)}
	var target struct{ TargetID, SessionID string }
	must(t, json.Unmarshal(b.call("Target.createTarget", `{"url":"about:blank"}`), &target))
	must(t, json.Unmarshal(b.call("Target.attachToTarget", `{"flatten":true,"targetId":`+quote(target.TargetID)+`}`), &target))
	b.session = target.SessionID
	for _, domain := range []string{"Page", "Network", "Log"} {
		b.call(domain+".enable", "{}")
	}
	return b
}

func quote(s string) string {
	text, _ := json.Marshal(s) // a string always has a JSON form
	return string(text)
}

func (b *browser) next() (m message) {
	b.t.Helper()
	text, err := b.replies.ReadBytes(0)
	must(b.t, err)
	must(b.t, json.Unmarshal(text[:len(text)-1], &m))
	if m.Method != "" {
		b.events = append(b.events, m)
	}
	return m
}

func (b *browser) call(method, params string) json.RawMessage {
	b.t.Helper()
	b.sent++
	text, err := json.Marshal(struct {
		ID      int             `json:"id"`
		Method  string          `json:"method"`
		Params  json.RawMessage `json:"params"`
		Session string          `json:"sessionId,omitzero"`
	}{b.sent, method, json.RawMessage(params), b.session})
	must(b.t, err)
	_, err = b.commands.Write(append(text, 0))
	must(b.t, err)
	for {
		if m := b.next(); m.ID == b.sent && m.Error != nil {
			b.t.Fatalf("%s: %s", method, m.Error)
		} else if m.ID == b.sent {
			return m.Result
		}
	}
}

// open loads a page, which must ask for nothing else and draw no complaint.
func (b *browser) open(html string) {
	b.t.Helper()
	url := "file://" + save(b.t, "page.html", html)
	b.events = nil
	b.call("Page.navigate", `{"url":`+quote(url)+`}`)
	// Each question is a round trip to the browser, and the pipe has a deadline.
	for loaded := false; !loaded; {
		loaded = b.eval(`location.href + document.readyState`) == url+"complete"
	}
	for _, e := range b.events {
		switch asked := e.Params.Request.URL; {
		case e.Method == "Network.requestWillBeSent" && asked != url && asked != "data:,":
			b.t.Errorf("the page asked for %s", asked)
		case e.Method == "Log.entryAdded":
			b.t.Errorf("Chromium logged: %s", e.Params.Entry.Text)
		}
	}
}

// eval returns the string that an expression gives. In it, all(SELECTOR) lists elements.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	expression = "{const all = s => [...document.querySelectorAll(s)];" + expression + "}"
	var reply struct {
		Result           struct{ Value string }
		ExceptionDetails json.RawMessage
	}
	must(b.t, json.Unmarshal(b.call("Runtime.evaluate", `{"expression":`+quote(expression)+`}`), &reply))
	if reply.ExceptionDetails != nil {
		b.t.Fatalf("%s: %s", expression, reply.ExceptionDetails)
	}
	return reply.Result.Value
}

func (b *browser) expect(expression, want string) {
	b.t.Helper()
	if got := b.eval("String(" + expression + ")"); got != want {
		b.t.Errorf("%s\n got %q\nwant %q", expression, got, want)
	}
}
