package main

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"strconv"
	"unicode/utf8"

	"github.com/shuffle/shuffle/format"
)

type recordFlags struct {
	KeyType   format.Order  `default:"text" help:"The keys' type: text, raw, bytes, int, long or vlong."`
	ValueType *format.Order `placeholder:"TYPE" help:"The values' type. The default is raw for raw keys, and otherwise text."`
	Output    string        `enum:"text,json,hex" default:"text" help:"Print text, json (a record a line) or hex (the serialized key and value)."`
}

func (f recordFlags) checkOpaque(opaque bool) error {
	if opaque && f.Output != "text" {
		return fmt.Errorf("--opaque copies bytes as they are, so --output %s does not apply", f.Output)
	}
	return nil
}

// A fieldType turns a serialized key or value into what is printed.
type fieldType struct {
	name string
	// One of these is set. They report false for bytes of another type.
	content func(serialized []byte) ([]byte, bool)
	number  func(serialized []byte) (int64, bool)
}

func fieldTypeOf(order format.Order) fieldType {
	t := fieldType{name: order.String()}
	switch t.name {
	case "text":
		t.content = format.Text
	case "bytes":
		t.content = func(b []byte) ([]byte, bool) {
			return b[min(len(b), 4):], len(b) >= 4 && int(binary.BigEndian.Uint32(b)) == len(b)-4
		}
	case "int":
		t.number = func(b []byte) (int64, bool) { return signedNumber(b), len(b) == 4 }
	case "long":
		t.number = func(b []byte) (int64, bool) { return signedNumber(b), len(b) == 8 }
	case "vlong":
		t.number = func(b []byte) (int64, bool) {
			number, size := format.VLong(b)
			return number, size > 0 && size == len(b)
		}
	default:
		t.content = func(b []byte) ([]byte, bool) { return b, true }
	}
	return t
}

func signedNumber(bigEndian []byte) (number int64) {
	for i, b := range bigEndian {
		if number = number<<8 | int64(b); i == 0 {
			number = int64(int8(b))
		}
	}
	return number
}

// recordPrinter prints a record a line. It never drops or replaces a byte.
type recordPrinter struct {
	console    *console
	output     string
	key, value fieldType
	line       []byte
	digits     [20]byte
	warned     bool
}

func (f recordFlags) newPrinter(console *console) *recordPrinter {
	p := &recordPrinter{console: console, output: f.Output, key: fieldTypeOf(f.KeyType), value: fieldTypeOf(format.TextOrder)}
	if f.ValueType != nil {
		p.value = fieldTypeOf(*f.ValueType)
	} else if p.key.name == "raw" {
		p.value = p.key
	}
	return p
}

func (p *recordPrinter) printAll(records iter.Seq2[format.Record, error]) error {
	for record, err := range records {
		if err == nil {
			err = p.print(record)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *recordPrinter) print(record format.Record) error {
	p.line = p.line[:0]
	if err := p.appendField("key", &p.key, record.Key); err != nil {
		return err
	}
	if err := p.appendField("value", &p.value, record.Value); err != nil {
		return err
	}
	_, err := p.console.out.Write(p.line)
	return err
}

// appendField appends the key or the value, and the punctuation that follows it.
func (p *recordPrinter) appendField(role string, t *fieldType, serialized []byte) error {
	before, after := `{"`, byte('\t')
	if role == "value" {
		before, after = `,"`, '\n'
	}
	if p.output == "hex" {
		p.line = append(hex.AppendEncode(p.line, serialized), after)
		return nil
	}
	var content []byte
	var ok bool
	if t.number == nil {
		content, ok = t.content(serialized)
	} else {
		var number int64
		number, ok = t.number(serialized)
		content = strconv.AppendInt(p.digits[:0], number, 10)
	}
	if !ok {
		return fmt.Errorf("the %[1]s %.16[2]x is not of type %[3]s: set --%[1]s-type, or pass --output hex", role, serialized, t.name)
	}
	if p.output == "text" {
		if !p.warned && (bytes.IndexByte(content, '\n') >= 0 || bytes.IndexByte(content, after) >= 0) {
			p.warned = true
			p.console.warnf("a %s holds a tab or a line end, so these lines cannot be split again; --output json escapes them", role)
		}
		p.line = append(append(p.line, content...), after)
		return nil
	}
	switch p.line = append(append(p.line, before...), role...); {
	case t.number != nil:
		p.line = append(append(p.line, `":`...), content...)
	case utf8.Valid(content):
		p.line = appendJSONString(append(p.line, `":`...), content)
	default:
		p.line = append(hex.AppendEncode(append(p.line, `_hex":"`...), content), '"')
	}
	if role == "value" {
		p.line = append(p.line, "}\n"...)
	}
	return nil
}

// appendJSONString quotes valid UTF-8. Unlike encoding/json, it does not allocate.
func appendJSONString(dst, text []byte) []byte {
	dst = append(dst, '"')
	for i, b := range text {
		switch {
		case b == '"' || b == '\\':
			dst = append(dst, '\\', b)
		case b == '\t':
			dst = append(dst, `\t`...)
		case b == '\n':
			dst = append(dst, `\n`...)
		case b < ' ':
			dst = hex.AppendEncode(append(dst, `\u00`...), text[i:i+1])
		default:
			dst = append(dst, b)
		}
	}
	return append(dst, '"')
}
