// Package capture reads frames from capture files and hex dumps. It has its
// own reader so that memory stays bounded whatever lengths a file claims.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

// maxRecord is four times the largest snap length that tcpdump allows.
const maxRecord = 1 << 20

// Frame is one captured packet.
type Frame struct {
	// Number counts from 1.
	Number int
	// Time is zero where the input has none.
	Time time.Time
	Link LinkType
	Data []byte
	// Cut is set when the capture kept less than was on the wire.
	Cut bool
}

// ErrNotCapture is input that starts as no known capture format does.
var ErrNotCapture = errors.New("not a pcap or pcapng capture")

// Reader reads pcap or pcapng, gzipped or not.
type Reader struct {
	in     *bufio.Reader
	order  binary.ByteOrder
	frames int
	unread int // bytes that were peeked at for the last frame
	next   func(*Frame) error
	// interfaces holds pcap's one, or those of the pcapng section.
	interfaces []device
}

type device struct {
	link      LinkType
	perSecond uint64
	offset    int64
	snap      uint32
}

func (d *device) time(ticks uint64) time.Time {
	nanos := float64(ticks%d.perSecond) * (1e9 / float64(d.perSecond))
	if t := time.Unix(int64(ticks/d.perSecond)+d.offset, int64(nanos)).UTC(); t.Unix() >= 0 && t.Unix() < 1<<37 {
		return t
	}
	return time.Time{}
}

// Recognised reports whether a file's first four bytes are those of a capture.
func Recognised(start []byte) bool {
	magics := []string{"\x1F\x8B", sectionMagic, "\xA1\xB2\xC3\xD4", "\xD4\xC3\xB2\xA1", "\xA1\xB2\x3C\x4D", "\x4D\x3C\xB2\xA1"}
	return slices.ContainsFunc(magics, func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) })
}

// NewReader reads a capture's header.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: bufio.NewReaderSize(in, maxRecord)}
	if magic, _ := r.in.Peek(2); bytes.Equal(magic, []byte{0x1F, 0x8B}) {
		unzipped, err := gzip.NewReader(r.in)
		if err != nil {
			return nil, fmt.Errorf("damaged gzip file: %w", err)
		}
		r.in = bufio.NewReaderSize(unzipped, maxRecord)
	}
	magic, err := r.in.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(magic) == sectionMagic {
		r.next = r.nextBlock
		return r, nil
	}
	for _, r.order = range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if len(magic) < 4 {
			break
		}
		if perSecond := map[uint32]uint64{0xA1B2C3D4: 1e6, 0xA1B23C4D: 1e9}[r.order.Uint32(magic)]; perSecond != 0 {
			header, err := r.take(24)
			if err != nil {
				return nil, err
			}
			r.next, r.interfaces = r.nextRecord, []device{{link: LinkType(uint16(r.order.Uint32(header[20:]))), perSecond: perSecond}}
			return r, nil
		}
	}
	return nil, ErrNotCapture
}

// Next reads a frame, whose data is valid until the next call. It returns
// io.EOF at a clean end.
func (r *Reader) Next(f *Frame) error {
	if err := r.next(f); err != nil {
		return err
	}
	r.frames++
	f.Number = r.frames
	return nil
}

// start returns the first n bytes of the next record, without consuming them.
func (r *Reader) start(n int) ([]byte, error) {
	_, _ = r.in.Discard(r.unread) // they are in the buffer
	r.unread = 0
	b, err := r.in.Peek(n)
	if len(b) == 0 && errors.Is(err, io.EOF) {
		return nil, io.EOF
	}
	return b, r.explain(err)
}

// take returns a whole record of n bytes.
func (r *Reader) take(n uint64) ([]byte, error) {
	if n > maxRecord {
		return nil, fmt.Errorf("the record after frame %d claims %d bytes, and the limit is %d", r.frames, n, maxRecord)
	}
	b, err := r.in.Peek(int(n))
	r.unread = len(b)
	return b, r.explain(err)
}

func (r *Reader) explain(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the file is cut off after frame %d", r.frames)
	}
	return err
}

func (r *Reader) nextRecord(f *Frame) error {
	b, err := r.start(16)
	if err == nil {
		b, err = r.take(16 + uint64(r.order.Uint32(b[8:])))
	}
	if err != nil {
		return err
	}
	d := &r.interfaces[0]
	ticks := uint64(r.order.Uint32(b))*d.perSecond + uint64(r.order.Uint32(b[4:]))
	*f = Frame{Time: d.time(ticks), Link: d.link, Data: b[16:], Cut: r.order.Uint32(b[12:]) > r.order.Uint32(b[8:])}
	return nil
}
