package watch

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/whichhop/whichhop/internal/view/style"
)

// frameTime is the least time between two readings of the session.
const frameTime = 100 * time.Millisecond

// Show runs the sessions as [Group.Run] does, on a live screen, until the user
// leaves. It restores the terminal before it returns.
func (g Group) Show(ctx context.Context, rounds int, out io.Writer) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	// Signals end ctx, and so the probing, which ends the program in good order.
	program := tea.NewProgram(newScreen(g, style.Palette(style.WantsColour(out))),
		tea.WithOutput(out), tea.WithoutSignalHandler(), tea.WithFPS(30))
	var probing sync.WaitGroup
	probing.Go(func() {
		g.Run(ctx, rounds)
		program.Quit()
	})
	_, err := program.Run()
	stop()
	probing.Wait()
	return err
}

// page is what fills the screen.
type page int

const (
	overview page = iota
	detailPage
	logPage
	helpPage
)

// screen is the state of the live screen.
type screen struct {
	style.Palette
	hosts         Group
	chosen        int
	session       *Session // the chosen host's
	report        Report
	width, height int
	page          page
	selected      rowKey
	top           int // the first row of the table that is shown
	scroll        int // the first line of any other page
}

// refresh asks the screen to read the session again.
type refresh struct{}

func newScreen(g Group, p style.Palette) *screen {
	return &screen{Palette: p, hosts: g, session: g[0], report: g[0].Report()}
}

func (s *screen) Init() tea.Cmd { return await(s.session) }

// await also gives up after a while, to pick up other hosts, and names that DNS has found.
func await(session *Session) tea.Cmd {
	return func() tea.Msg {
		time.Sleep(frameTime)
		select {
		case <-session.changed:
		case <-time.After(4 * frameTime):
		}
		return refresh{}
	}
}

func (s *screen) Update(msg tea.Msg) (_ tea.Model, next tea.Cmd) {
	switch msg := msg.(type) {
	case tea.WindowSizeMsg:
		s.width, s.height = msg.Width, msg.Height
	case tea.KeyPressMsg:
		next = s.press(msg.String())
	case refresh:
		next = await(s.session)
	default:
		return s, nil
	}
	s.report = s.session.Report()
	return s, next
}

func (s *screen) View() tea.View {
	view := tea.NewView(s.render())
	view.AltScreen = true
	return view
}

func (s *screen) press(key string) tea.Cmd {
	switch key {
	case "q", "ctrl+c":
		return tea.Quit
	case "ctrl+z":
		return tea.Suspend
	case "p", "space":
		for _, host := range s.hosts {
			host.paused.Store(!host.paused.Load())
		}
	case "r":
		for _, host := range s.hosts {
			host.reset(time.Now())
		}
	case "right", "tab":
		s.chooseHost(1)
	case "left", "shift+tab":
		s.chooseHost(-1)
	case "n":
		s.switchNames()
	case "enter", "d":
		s.turn(detailPage)
	case "l":
		s.turn(logPage)
	case "?", "h":
		s.turn(helpPage)
	case "esc":
		s.turn(overview)
	case "up", "k":
		s.move(-1)
	case "down", "j":
		s.move(1)
	case "pgup":
		s.move(-s.height / 2)
	case "pgdown":
		s.move(s.height / 2)
	case "home", "g":
		s.move(-far)
	case "end", "G":
		s.move(far)
	}
	return nil
}

// far is more lines than any page has.
const far = 1 << 24

func (s *screen) switchNames() {
	names := s.session.names
	names.switchDNS()
	for _, r := range s.report.rows {
		for _, responder := range r.responders {
			names.want(responder.Responder)
		}
	}
}

// turn opens a page, or closes it if it is open. The log opens at its end.
func (s *screen) turn(to page) {
	if s.page == to {
		to = overview
	}
	if s.page, s.scroll = to, 0; to == logPage {
		s.scroll = far
	}
}

func (s *screen) move(by int) {
	if rows := s.report.rows; s.page != overview {
		end := max(len(s.pageLines())-s.pageHeight(), 0)
		if s.scroll = max(min(s.scroll, end)+by, 0); s.scroll >= end {
			s.scroll = far // and so stays at the end of a log that grows
		}
	} else if len(rows) > 0 {
		s.selected = rows[min(max(s.cursor()+by, 0), len(rows)-1)].key
	}
}

// cursor is the index of the selected row, or if that has gone, of the nearest.
func (s *screen) cursor() int {
	rows := s.report.rows
	if i := slices.IndexFunc(rows, func(r row) bool { return r.key == s.selected }); i >= 0 {
		return i
	}
	if i := slices.IndexFunc(rows, func(r row) bool { return r.key.ttl >= s.selected.ttl }); i >= 0 {
		return i
	}
	return max(len(rows)-1, 0)
}
