package edge

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"strings"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/internal/textfile"
)

const maxConfigBytes = 8 << 20

// LoadConfig reads a file of YAML or JSON, in UTF-8 or UTF-16. Relative paths in it
// start from its own directory. An unknown key or a malformed value is an error that
// gives the line. So are the errors of [Config.Check] and [Open] for what it returns.
func LoadConfig(path string) (Config, error) {
	text, err := textfile.Read(path, maxConfigBytes)
	if err != nil {
		return Config{}, err
	}
	var cfg Config
	lines, err := setting.Decode(text, filepath.Dir(path), &cfg)
	if at, ok := errors.AsType[setting.LineError](err); ok {
		return Config{}, source{path: path}.at(at.Line, at.Err)
	}
	cfg.source = source{path, lines}
	return cfg, err
}

// A source is the file that a Config came from, if any.
type source struct {
	path  string
	lines setting.Lines
}

func (s source) at(line int, err error) error {
	return fmt.Errorf("%s, line %d: %w", s.path, line, err)
}

// locate adds to an error the line of the key that it names.
func (s source) locate(err error) error {
	if err == nil {
		return nil
	}
	if line := s.lines.Of(setting.Key(err)); line > 0 {
		return s.at(line, err)
	}
	return err
}

// forget notes that a key's value no longer comes from the file.
func (s *source) forget(key string) {
	if s.lines != nil {
		s.lines = maps.Clone(s.lines) // copies of the Config share the map
		maps.DeleteFunc(s.lines, func(k string, _ int) bool { return strings.HasPrefix(k, key+"[") })
		s.lines[key] = -1
	}
}
