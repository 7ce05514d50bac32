package lab

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/whichhop/whichhop/internal/input/textfile"
)

//go:embed networks/*.toml
var networks embed.FS

const maxFile = 256 << 10

// Names lists the built-in networks.
func Names() (names []string) {
	files, _ := networks.ReadDir("networks") // embedded, so it is there
	for _, f := range files {
		names = append(names, strings.TrimSuffix(f.Name(), ".toml"))
	}
	return names
}

// Load returns the built-in network of that name, or else the one in that file.
func Load(name string) (*Network, error) {
	text, err := networks.ReadFile("networks/" + strings.ToLower(name) + ".toml")
	if err != nil {
		text, err = textfile.Read(name, maxFile)
	}
	if errors.Is(err, fs.ErrNotExist) && !strings.ContainsAny(name, "."+string(os.PathSeparator)) {
		return nil, fmt.Errorf("no network is called %q: choose from %s, or name a file", name, strings.Join(Names(), ", "))
	}
	if err != nil {
		return nil, err
	}
	n, err := Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return n, nil
}

// Parse reads and checks a description, and turns its tiers into nodes and links.
func Parse(text []byte) (*Network, error) {
	if !utf8.Valid(text) {
		return nil, errors.New("the text is neither UTF-8 nor UTF-16: save it as UTF-8")
	}
	text = bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")) // as pasted from a web page
	if err := checkKeys(text); err != nil {
		return nil, err
	}
	var n Network
	if err := toml.NewDecoder(bytes.NewReader(text)).Decode(&n); err != nil {
		return nil, explain(err)
	}
	if err := n.expandTiers(); err != nil {
		return nil, err
	}
	return &n, n.check()
}

// keys lists what each table may hold.
var keys = map[string][]string{
	"":       {"about", "picture", "serve", "hash_fields", "tiers", "gone", "node", "link", "tunnel", "step"},
	"node":   {"name", "router", "loopback", "routes", "sysctls", "plain", "serve"},
	"link":   {"a", "b", "mtu", "unplugged", "no_link_local"},
	"tunnel": {"a", "b", "ttl"},
	"step":   {"say", "run"},
}

// checkKeys stops at the first unknown key. The decoder would take minutes over
// a file of many. It leaves errors of syntax to the decoder.
func checkKeys(text []byte) error {
	var p unstable.Parser
	p.Reset(text)
	follow := func(table string, n *unstable.Node) (string, error) {
		for parts := n.Key(); parts.Next(); {
			key := strings.ToLower(string(parts.Node().Data))
			if !slices.Contains(keys[table], key) {
				line := p.Shape(parts.Node().Raw).Start.Line
				if keys[table] == nil {
					return "", fmt.Errorf("line %d: %q takes a value, and no keys", line, table)
				}
				return "", fmt.Errorf("line %d: unknown key %.40q: expected one of %s", line, key, strings.Join(keys[table], ", "))
			}
			table = key
		}
		return table, nil
	}
	var walk func(table string, n *unstable.Node) error
	walk = func(table string, n *unstable.Node) (err error) {
		if n.Kind == unstable.KeyValue {
			if table, err = follow(table, n); err != nil {
				return err
			}
			n = n.Value()
		}
		for children := n.Children(); err == nil && children.Next(); {
			err = walk(table, children.Node())
		}
		return err
	}
	var table string
	var err error
	for err == nil && p.NextExpression() {
		if n := p.Expression(); n.Kind == unstable.KeyValue {
			err = walk(table, n)
		} else {
			table, err = follow("", n)
		}
	}
	return err
}

// explain gives the decoder's error a line, and keeps Go's types out of it.
func explain(err error) error {
	wrong, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return err
	}
	line, _ := wrong.Position()
	message := strings.TrimPrefix(wrong.Error(), "toml: ")
	if found, wanted, ok := strings.Cut(strings.TrimPrefix(message, "cannot decode TOML "), " into "); ok {
		goType := wanted[strings.LastIndex(wanted, " ")+1:]
		message = fmt.Sprintf("expected %s, and found a TOML %s", kindOf(goType), found)
	}
	return fmt.Errorf("line %d: %.200s", line, message)
}

func kindOf(goType string) string {
	switch {
	case goType == "bool":
		return "true or false"
	case goType == "string":
		return "text in quotes"
	case strings.Contains(goType, "int"):
		return "a whole number"
	case strings.Contains(goType, "lab."):
		return "a list of tables"
	}
	return "a list in square brackets"
}
