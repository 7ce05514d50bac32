package netstate

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// nextHopObject is a group of other objects, or else one path.
type nextHopObject struct {
	members   []uint32
	path      Path
	offloaded bool
}

// addObject adds the paths of a nexthop object. With nexthop_compat_mode=0 a
// route names nothing else.
func (r *Routes) addObject(route *Route, id uint32) error {
	const maxObjects = 1 << 16
	object, known := r.objects[id]
	if !known {
		request := append(nlattr.Begin(r.request, unix.RTM_GETNEXTHOP, unix.NLM_F_REQUEST), make([]byte, unix.SizeofNhmsg)...)
		r.request = nlattr.End(nlattr.AppendUint32(request, unix.NHA_ID, id))
		_, body, err := r.ask()
		if err != nil {
			return err
		}
		if len(r.objects) >= maxObjects {
			clear(r.objects)
		}
		object = parseObject(body)
		r.objects[id] = object
	}
	route.Offloaded = route.Offloaded || object.offloaded
	if object.path.Link != 0 {
		route.Paths = append(route.Paths, object.path)
	}
	for _, member := range object.members { // the kernel allows no group inside a group
		if err := r.addObject(route, member); err != nil {
			return err
		}
	}
	return nil
}

func parseObject(body []byte) (o nextHopObject) {
	const flagsAt = 4
	if len(body) < unix.SizeofNhmsg {
		return o
	}
	b := body[unix.SizeofNhmsg:]
	o.offloaded = native.Uint32(body[flagsAt:])&unix.RTNH_F_OFFLOAD != 0
	o.path.Link = nlattr.Uint32(nlattr.Find(b, unix.NHA_OIF))
	o.path.Gateway, _ = netip.AddrFromSlice(nlattr.Find(b, unix.NHA_GATEWAY))
	if kind := nlattr.Find(b, unix.NHA_ENCAP_TYPE); len(kind) >= 2 {
		o.path.readEncapsulation(native.Uint16(kind), nlattr.Find(b, unix.NHA_ENCAP))
	}
	for group := nlattr.Find(b, unix.NHA_GROUP); len(group) >= unix.SizeofNexthopGrp; group = group[unix.SizeofNexthopGrp:] {
		o.members = append(o.members, native.Uint32(group))
	}
	return o
}
