package probing

import (
	"container/heap"
	"iter"
	"slices"
	"time"
)

// Task is one strategy at work. It is written as if it blocked: while it waits,
// the prober runs the others. No two tasks run at the same time.
type Task struct {
	// Gap is the least time between two of the task's probes.
	Gap time.Duration

	prober   *Prober
	run      func(*Task)
	worker   *worker // nil for the main task
	blocked  bool
	alarm    time.Time
	place    int // among the sleepers
	lastSend time.Time
}

// worker is a coroutine that runs one task after another.
type worker struct {
	task    *Task
	proceed func() (ended, alive bool)
	stop    func()
	yield   func(ended bool) bool
}

// Main returns the task of the goroutine that opened the prober.
func (p *Prober) Main() *Task { return p.main }

// Go starts a task, which runs while the main one waits.
func (p *Prober) Go(run func(*Task)) *Task {
	if len(p.idle) == 0 {
		w := &worker{}
		w.proceed, w.stop = iter.Pull(w.serve)
		p.workers, p.idle = append(p.workers, w), append(p.idle, w)
	}
	w := p.idle[len(p.idle)-1]
	p.idle = p.idle[:len(p.idle)-1]
	w.task = &Task{prober: p, run: run, worker: w, place: awake}
	p.schedule(w.task)
	return w.task
}

func (w *worker) serve(yield func(ended bool) bool) {
	w.yield = yield
	for more := true; more; more = yield(true) {
		w.task.run(w.task)
	}
}

func (p *Prober) schedule(t *Task) {
	t.blocked = false
	if t.worker != nil {
		p.ready = append(p.ready, t)
	}
}

func (p *Prober) resume(t *Task) {
	if ended, _ := t.worker.proceed(); ended {
		t.worker.task = nil
		p.idle = append(p.idle, t.worker)
	}
}

// block returns once the task has been scheduled, or probing has ended.
func (t *Task) block() {
	t.blocked = true
	if t.worker != nil {
		t.worker.yield(false)
		return
	}
	for p := t.prober; t.blocked && p.Err() == nil; {
		p.Turn(p.now.Add(cancelCheck))
	}
}

// Now is a time by which every reply that had come has been entered in its ledger.
func (t *Task) Now() time.Time { return t.prober.now }

// Err says why probing has ended, or is nil. Once it has, nothing blocks.
func (t *Task) Err() error { return t.prober.Err() }

// HasTime reports whether the prober's context allows so much more time.
func (t *Task) HasTime(d time.Duration) bool {
	deadline, set := t.prober.ctx.Deadline()
	return !set || time.Until(deadline) > d
}

// LastSend is when the task's latest probe left.
func (t *Task) LastSend() time.Time { return t.lastSend }

// NextSend is when the task's Gap lets it send again.
func (t *Task) NextSend() time.Time {
	if t.Gap == 0 {
		return time.Time{}
	}
	return t.lastSend.Add(t.Gap)
}

// Request says what probe to send.
type Request struct {
	TTL int
	// Size includes the IP header. Zero gives the default: see [Flow.Size].
	Size int
	// OnReply is called when the probe is answered, however late. It must not block.
	OnReply func(*Probe)
}

// Send returns once a probe has left, or has failed to.
func (t *Task) Send(f *Flow, r Request) *Probe {
	t.SleepUntil(t.NextSend())
	probe := &Probe{Flow: f, TTL: r.TTL, Size: f.Size(r.Size), onReply: r.OnReply, task: t, number: f.nextNumber()}
	if t.Err() == nil {
		t.prober.outbox = append(t.prober.outbox, probe)
		t.block()
	}
	if probe.Sent.IsZero() {
		probe.Sent, probe.Err = t.Now(), t.Err()
	}
	t.lastSend = probe.Sent
	return probe
}

// Wait returns when a reply to one of the task's probes comes, or at the deadline.
func (t *Task) Wait(deadline time.Time) {
	if t.Err() == nil && deadline.After(t.Now()) {
		t.alarm = deadline
		heap.Push(&t.prober.sleepers, t)
		t.block()
	}
}

// Wake ends the task's Wait. Another task calls it.
func (t *Task) Wake() { t.prober.wake(t) }

// SleepUntil returns at a time, whatever comes.
func (t *Task) SleepUntil(at time.Time) {
	for t.Err() == nil && at.After(t.Now()) {
		t.Wait(at)
	}
}

// Await returns once each probe is settled or has reached its deadline, such as
// [Probe.QuietAt] or [Probe.LostAt].
func (t *Task) Await(deadline func(*Probe) time.Time, probes ...*Probe) {
	for _, p := range probes {
		for t.Err() == nil && p.Fate() == Awaited && deadline(p).After(t.Now()) {
			t.Wait(deadline(p))
		}
	}
}

// awake is the place of a task that is not among the sleepers.
const awake = -1

// sleepers is a heap of the tasks that wait, by when they stop.
type sleepers []*Task

func (s sleepers) Len() int           { return len(s) }
func (s sleepers) Less(i, j int) bool { return s[i].alarm.Before(s[j].alarm) }

func (s sleepers) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].place, s[j].place = i, j
}

func (s *sleepers) Push(x any) {
	t := x.(*Task)
	t.place, *s = len(*s), append(*s, t)
}

func (s *sleepers) Pop() any {
	last := len(*s) - 1
	t := (*s)[last]
	t.place, *s = awake, slices.Delete(*s, last, last+1)
	return t
}
