package saved

import (
	"encoding/json"
	"errors"
	"fmt"
)

const watchKey = "interval_s"

var errLocated = errors.New(`this is the output of "whichhop locate"`)

// otherKinds tells other JSON by two keys that it always has.
var otherKinds = []struct{ key, with, name string }{
	{"changes", "schema", `the output of "whichhop diff"`},
	{"replied", "schema", `the output of "whichhop probe"`},
	{"problems", "schema", `the output of "whichhop decode"`},
	{"check", "schema", `the output of "whichhop doctor"`},
	{"report", "report", "a report of mtr's"},
	{"prb_id", "result", "a result from RIPE Atlas"},
	{"list_name", "type", "the output of scamper"},
	{"stop_reason", "type", "the output of scamper"},
}

// isWatch looks at the keys of JSON that is not plainly a trace, and fails for a
// kind that it knows and that cannot be shown. It leaves bad JSON to its caller.
func isWatch(raw []byte) (bool, error) {
	var keys map[string]json.RawMessage
	_ = json.Unmarshal(raw, &keys)
	if keys["faults"] != nil && keys["schema"] != nil && keys["hops"] == nil {
		return false, errLocated
	}
	refuse := func(name string) (bool, error) { return false, fmt.Errorf("this is %s: %s", name, expected) }
	for _, kind := range otherKinds {
		if keys[kind.key] != nil && keys[kind.with] != nil && (keys["hops"] == nil || keys["schema"] == nil) {
			return refuse(kind.name)
		}
	}
	if source := keys["source"]; keys["schema"] != nil && keys["target"] == nil && len(source) > 0 && source[0] == '"' {
		return refuse(`the output of "whichhop explain"`)
	}
	return keys[watchKey] != nil, nil
}
