package capture

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
)

const (
	sectionMagic = "\x0A\x0D\x0D\x0A"

	blockInterface, blockObsolete, blockSimple, blockEnhanced = 1, 2, 3, 6

	optionResolution, optionOffset = 9, 14

	maxInterfaces = 1 << 16
)

func (r *Reader) damaged() error {
	return fmt.Errorf("the pcapng block after frame %d is damaged", r.frames)
}

func (r *Reader) nextBlock(f *Frame) error {
	for {
		b, err := r.start(12)
		if err != nil {
			return err
		}
		if string(b[:4]) == sectionMagic {
			if r.order, r.interfaces = binary.LittleEndian, nil; b[8] == 0x1A {
				r.order = binary.BigEndian
			}
		}
		kind, size := r.order.Uint32(b), r.order.Uint32(b[4:])
		if size < 12 || size%4 != 0 {
			return r.damaged()
		}
		if b, err = r.take(uint64(size)); err != nil {
			return err
		}
		switch body := b[8 : size-4]; kind {
		case blockInterface:
			if !r.addInterface(body) {
				return r.damaged()
			}
		case blockObsolete, blockSimple, blockEnhanced:
			if !r.packet(f, kind, body) {
				return r.damaged()
			}
			return nil
		}
	}
}

func (r *Reader) addInterface(b []byte) bool {
	if len(b) < 8 || len(r.interfaces) == maxInterfaces {
		return false
	}
	d := device{link: LinkType(r.order.Uint16(b)), snap: r.order.Uint32(b[4:]), perSecond: 1e6}
	for b = b[8:]; len(b) >= 4; {
		code, n := r.order.Uint16(b), int(r.order.Uint16(b[2:]))
		switch {
		case 4+n > len(b):
			return false
		case code == optionResolution && n == 1 && b[4] < 20:
			d.perSecond = uint64(math.Pow10(int(b[4])))
		case code == optionResolution && n == 1:
			d.perSecond = 1 << (b[4] & 63)
		case code == optionOffset && n == 8:
			d.offset = int64(r.order.Uint64(b[4:]))
		}
		b = b[4+(n+3)&^3:]
	}
	r.interfaces = append(r.interfaces, d)
	return true
}

func (r *Reader) packet(f *Frame, kind uint32, b []byte) bool {
	if kind == blockSimple {
		if len(b) < 4 || len(r.interfaces) == 0 {
			return false
		}
		d, original := &r.interfaces[0], r.order.Uint32(b)
		kept := min(original, uint32(len(b)-4), cmp.Or(d.snap, original))
		*f = Frame{Link: d.link, Data: b[4 : 4+kept], Cut: kept < original}
		return true
	}
	if len(b) < 20 {
		return false
	}
	index, kept := r.order.Uint32(b), r.order.Uint32(b[12:])
	if kind == blockObsolete {
		index = uint32(r.order.Uint16(b))
	}
	if index >= uint32(len(r.interfaces)) || kept > uint32(len(b)-20) {
		return false
	}
	d, ticks := &r.interfaces[index], uint64(r.order.Uint32(b[4:]))<<32|uint64(r.order.Uint32(b[8:]))
	*f = Frame{Time: d.time(ticks), Link: d.link, Data: b[20 : 20+kept], Cut: kept < r.order.Uint32(b[16:])}
	return true
}
