package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/input/capture"
	"github.com/whichhop/whichhop/internal/input/decode"
	"github.com/whichhop/whichhop/internal/input/textfile"
	"github.com/whichhop/whichhop/internal/view/progress"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
)

const maxHex = 1 << 20

func newDecodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "decode FILE...",
		Short: "Read the ICMP errors and PROBE messages in captures or hex dumps",
		Example: `  whichhop decode --lint router.pcapng
  tcpdump -U -w - icmp | whichhop decode -
  whichhop decode --hex '2a 00 d4 fd 00 01 01 01 20 00 dc f4 00 08 03 02 00 00 00 01'`,
	}
	format, wire := formatFlag(cmd), addWireFlags(cmd)
	hex := cmd.Flags().String("hex", "", "decode this `text` in place of a file")
	lint := cmd.Flags().Bool("lint", false, "print every departure from the specifications, and exit with 1 if there is one")
	cmd.RunE = func(cmd *cobra.Command, files []string) (err error) {
		if cmd.Flags().Changed("hex") == (len(files) > 0) {
			return errors.New(`give files, "-" for standard input, or --hex (see "whichhop decode --help")`)
		}
		j := &decodeJob{cmd: cmd, out: bufio.NewWriterSize(cmd.OutOrStdout(), 64<<10), lint: *lint}
		if j.options, err = wire.options(); err != nil {
			return err
		}
		j.write = (&report.Records{Out: j.out, Colour: style.WantsColour(cmd.OutOrStdout()), Lint: *lint}).Write
		if format.value == "json" {
			j.write = func(r *decode.Record) error { return report.JSON(j.out, r) }
		}
		// A read from a pipe cannot be cancelled, and all before it has been printed.
		signal.Reset(os.Interrupt, syscall.SIGTERM)
		if len(files) == 0 {
			j.finish("--hex", j.hex([]byte(*hex)))
		}
		for _, name := range files {
			j.finish(name, j.file(name))
		}
		if j.total.frames > 0 || j.status != statusFailure {
			_, _ = fmt.Fprintln(cmd.ErrOrStderr(), j.total)
		}
		return passStatus(j.status, nil)
	}
	return cmd
}

// decodeJob is one run of the decode command.
type decodeJob struct {
	cmd     *cobra.Command
	options icmpext.Options
	out     *bufio.Writer
	write   func(*decode.Record) error
	lint    bool
	status  int
	// input counts the frames of the input that is being read, and total those of the ones before.
	input, total frameCounts
	// firstMissed says which frame of the input was the first not to be understood, and why.
	firstMissed error
}

type frameCounts struct{ frames, messages, missed int }

func (c frameCounts) String() string {
	noun := "frames"
	if c.frames == 1 {
		noun = "frame"
	}
	return fmt.Sprintf("%d %s read, %d held a message, %d not understood", c.frames, noun, c.messages, c.missed)
}

// finish reports an input's failure after all that came before it.
func (j *decodeJob) finish(name string, err error) {
	if flushErr := j.out.Flush(); err != nil || flushErr != nil {
		complain(j.cmd.ErrOrStderr(), fmt.Errorf("%s: %w", report.Escape(name), cmp.Or(err, flushErr)))
		j.status = statusFailure
	}
	if j.firstMissed != nil && !errors.Is(j.firstMissed, err) {
		complain(j.cmd.ErrOrStderr(), fmt.Errorf("%s: %w", report.Escape(name), j.firstMissed))
	}
	// An input whose messages may all be out of sight has not passed.
	if j.lint && j.input.messages == 0 && j.input.missed > 0 {
		j.status = max(j.status, int(errBadAnswer))
	}
	j.total = frameCounts{j.total.frames + j.input.frames, j.total.messages + j.input.messages, j.total.missed + j.input.missed}
	j.input, j.firstMissed = frameCounts{}, nil
}

// flushing prints what is known before it waits for more.
type flushing struct {
	io.Reader
	out *bufio.Writer
}

func (f flushing) Read(b []byte) (int, error) {
	if err := f.out.Flush(); err != nil {
		return 0, err
	}
	return f.Reader.Read(b)
}

func (j *decodeJob) file(name string) error {
	in := j.cmd.InOrStdin()
	if name != "-" {
		f, err := os.Open(name)
		if err != nil {
			return errors.Unwrap(err)
		}
		defer f.Close()
		var erase func()
		in, erase = progress.Reader(f, j.cmd.OutOrStdout(), j.cmd.ErrOrStderr())
		defer erase()
	}
	buffered := bufio.NewReader(flushing{in, j.out})
	if start, _ := buffered.Peek(4); !capture.Recognised(start) {
		raw, err := io.ReadAll(io.LimitReader(buffered, maxHex+1))
		if err != nil {
			return err
		}
		if err = errors.New("it is over the limit of 1 MiB"); len(raw) <= maxHex {
			err = j.hex(raw)
		}
		if err != nil {
			return fmt.Errorf("%w, nor a hex dump: %w", capture.ErrNotCapture, err)
		}
		return nil
	}
	frames, err := capture.NewReader(buffered)
	if err != nil {
		return err
	}
	return j.decode(frames.Next)
}

func (j *decodeJob) hex(raw []byte) error {
	text, err := textfile.Decode(raw)
	if err != nil {
		return err
	}
	frames, err := capture.Hex(string(bytes.TrimSpace(text)))
	if err != nil {
		return err
	}
	err = j.decode(func(f *capture.Frame) error {
		if len(frames) == 0 {
			return io.EOF
		}
		*f, frames = frames[0], frames[1:]
		return nil
	})
	if err == nil && j.input.messages == 0 {
		return errors.New("the bytes hold no ICMP error and no PROBE message")
	}
	return err
}

// decode reads on past frames of an unknown link type, and reports it at the end.
func (j *decodeJob) decode(next func(*capture.Frame) error) (skipped error) {
	decoder := decode.Decoder{Options: j.options}
	for frame := new(capture.Frame); ; {
		if err := next(frame); errors.Is(err, io.EOF) {
			return skipped
		} else if err != nil {
			return err
		}
		record, err := decoder.Decode(frame)
		j.input.frames++
		if err != nil {
			if j.input.missed++; j.firstMissed == nil {
				j.firstMissed = fmt.Errorf("frame %d is the first that was not understood: %w", frame.Number, err)
			}
			if _, unknown := errors.AsType[capture.UnknownLinkError](err); unknown {
				skipped = cmp.Or(skipped, err)
			}
		}
		if record == nil {
			continue
		}
		j.input.messages++
		if j.lint && len(record.Problems) > 0 {
			j.status = max(j.status, int(errBadAnswer))
		}
		if err := j.write(record); err != nil {
			return err
		}
	}
}
