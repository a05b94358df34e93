package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/producer"
)

// Under Hadoop's partitioner, these keys go to partitions 0, 1 and 2 of 3.
const threeLines = "b\t1\nc\t2\na\t3\n"

func TestInspectListsTheIndex(t *testing.T) {
	sh := newShell(t)
	path := sh.write(threeLines, "--dir a --map m --partitions 3")
	for _, name := range []string{path, path + ".index", filepath.Dir(path)} {
		sh.prints(sh.run("inspect --output json --partition 1", name), `{"partition":1,"offset":12,"raw_length":8,"stored_length":12}`+"\n")
	}
	table := strings.Join(strings.Fields(sh.succeeded(sh.run("inspect", path))), " ")
	if !strings.HasSuffix(table, "0 0 8 12 1 12 8 12 2 24 8 12 total 24 36") {
		t.Errorf("printed %q", table)
	}
	sh.failed(sh.run("inspect --partition 1-3", path), exitError, "no partition 3")
	check(t, os.Truncate(sh.path(path), 30))
	if o := sh.run("inspect", path); o.code != exitBadData || !strings.Contains(o.stderr, "partition 2") {
		t.Errorf("a file cut short gave %+v", o)
	}
}

func TestDamageIsNamedAndNeverPrinted(t *testing.T) {
	sh := newShell(t)
	path := sh.write(threeLines, "--dir a --map m --partitions 3")
	sh.prints(sh.run("verify", path), path+": ok, 3 records in 3 partitions\n")
	sh.failed(sh.run("verify --codec zstd", path), exitBadData, "look like none", "--codec")

	sh.flipBit(path, 5)
	sh.flipBit(path, 29)
	o := sh.run("verify", path)
	if lines := strings.Split(o.stderr, "\n"); o.code != exitBadData || len(lines) != 3 || !strings.Contains(lines[1], "partition 2, offset 24") {
		t.Errorf("two damaged partitions gave %+v", o)
	}
	sh.failed(sh.run("cat", path), exitBadData, "partition 0", "checksum")
	sh.prints(sh.run("cat --partition 1", path), "c\t2\n")

	sh.flipBit(path+".index", 7)
	for _, command := range []string{"inspect", "verify", "cat"} {
		sh.failed(sh.run(command, path), exitBadData, "file.out.index")
	}
}

func (sh shell) producerConfig(mapID string) producer.Config {
	return producer.Config{Dir: sh.path("a"), User: "alice", App: "job", MapID: mapID, Partitions: 1}
}

func (sh shell) writeRecord(mapID, key, value string) string {
	w := must(producer.New(sh.producerConfig(mapID)))
	check(sh.t, w.Append(0, []byte(key), []byte(value)))
	return must(w.Commit(sh.t.Context())).Path
}

func TestEachTypeIsPrintedWithoutLoss(t *testing.T) {
	sh := newShell(t)
	for name, c := range map[string]struct{ field, text, json string }{
		"text":  {"\x03é\"", `é"`, `":"é\""`},
		"raw":   {"\xff\x00", "\xff\x00", `_hex":"ff00"`},
		"bytes": {"\x00\x00\x00\x01b", "b", `":"b"`},
		"int":   {"\xff\xff\xff\xfe", "-2", `":-2`},
		"long":  {"\x80\x00\x00\x00\x00\x00\x00\x00", "-9223372036854775808", `":-9223372036854775808`},
		"vlong": {"\x8e\x01\x00", "256", `":256`},
	} {
		cat := "cat --key-type " + name + " --value-type " + name
		path := sh.writeRecord(name, c.field, c.field)
		sh.prints(sh.run(cat, path), c.text+"\t"+c.text+"\n")
		sh.prints(sh.run(cat+" --output json", path), `{"key`+c.json+`,"value`+c.json+"}\n")
	}

	path := sh.writeRecord("mixed", "\x03a\tb", "\x00\x00\x00\x07")
	sh.prints(sh.run("cat --output hex", path), "03610962\t00000007\n")
	sh.failed(sh.run("cat", sh.writeRecord("count", "\x01k", "\x00\x00\x00\x07")), exitError, "value 00000007", "--value-type")
	if o := sh.run("cat --value-type int", path); o.stdout != "a\tb\t7\n" || !strings.Contains(o.stderr, "a key holds a tab") {
		t.Errorf("a tab in a key gave %+v", o)
	}
}

func TestJSONStringsSurviveAParser(t *testing.T) {
	text := []rune("é\u2028\ufffd𝄞")
	for r := range rune(0x80) {
		text = append(text, r)
	}
	var parsed string
	if check(t, json.Unmarshal(appendJSONString(nil, []byte(string(text))), &parsed)); parsed != string(text) {
		t.Errorf("got %q", parsed)
	}
}

func (sh shell) writeOpaque(payload string) string {
	config := sh.producerConfig("opaque")
	config.Codec = format.Snappy
	w := must(producer.NewOpaque(config))
	check(sh.t, w.Append(0, []byte(payload)))
	return must(w.Commit(sh.t.Context())).Path
}

func TestOpaqueOutputsAreVerifiedAndCopied(t *testing.T) {
	sh := newShell(t)
	path := sh.writeOpaque("not records")
	sh.prints(sh.run("verify --opaque --codec snappy", path), path+": ok, 11 bytes in 1 partition\n")
	sh.prints(sh.run("cat --opaque --codec snappy", path), "not records")
	sh.failed(sh.run("verify --codec snappy", path), exitBadData, "payload")
}
