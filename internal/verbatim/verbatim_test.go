package verbatim

import (
	"slices"
	"testing"

	"github.com/alecthomas/kong"
)

func TestFlagsAndVariablesKeepTheirBytes(t *testing.T) {
	t.Setenv("VERBATIM_DIRS", "x\xff,y")
	for _, c := range []struct{ args, want []string }{
		{nil, []string{"x\xff", "y"}},
		{[]string{"--dirs="}, nil},
		{[]string{"--dirs", "caf\xe9,b,"}, []string{"caf\xe9", "b"}},
		{[]string{`--dirs=a\,b,,c\d`, "--dirs", "e"}, []string{"a,b", "", `c\d`, "e"}},
	} {
		var flags struct {
			File string
			Dirs []string `env:"VERBATIM_DIRS"`
		}
		_, err := kong.Must(&flags, Strings(), Lists()).Parse(append(c.args, "--file", "caf\xe9"))
		if err != nil || flags.File != "caf\xe9" || !slices.Equal(flags.Dirs, c.want) {
			t.Errorf("%q gave %q, %v", c.args, flags, err)
		}
	}
}
