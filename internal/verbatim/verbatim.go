// Package verbatim makes kong take string flags byte for byte. Kong's own decoders
// replace bytes that are not UTF-8, and so would name another file or map.
package verbatim

import (
	"reflect"
	"strings"

	"github.com/alecthomas/kong"
)

// Strings is the option for flags and arguments of type string.
func Strings() kong.Option { return kong.KindMapper(reflect.String, kong.MapperFunc(decodeString)) }

// Lists is the option for flags of type []string. Commas separate the items,
// unless they follow a backslash.
func Lists() kong.Option {
	return kong.TypeMapper(reflect.TypeFor[[]string](), kong.MapperFunc(decodeList))
}

func decodeString(ctx *kong.DecodeContext, target reflect.Value) error {
	token, err := ctx.Scan.PopValue("string")
	if err == nil {
		target.SetString(token.String())
	}
	return err
}

func decodeList(ctx *kong.DecodeContext, target reflect.Value) error {
	token, err := ctx.Scan.PopValue("list")
	if err != nil {
		return err
	}
	const escapedComma = "\x00" // No argument or variable can hold this byte.
	items := strings.Split(strings.ReplaceAll(token.String(), `\,`, escapedComma), ",")
	if items[len(items)-1] == "" {
		items = items[:len(items)-1]
	}
	for _, item := range items {
		target.Set(reflect.Append(target, reflect.ValueOf(strings.ReplaceAll(item, escapedComma, ","))))
	}
	return nil
}
