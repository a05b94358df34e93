package layout

import (
	"strings"
	"testing"
)

func TestOnlySafeNamesPass(t *testing.T) {
	for _, name := range []string{"attempt_1_0001_m_000000_0", "stage 3 & more", "é", "a..b", strings.Repeat("x", 255)} {
		if err := CheckName("name", name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", ".", "..", ".unfinished", "a/b", `a\b`, "a,b", "a\x00", "a\n", "\xff", strings.Repeat("x", 256)} {
		if CheckName("name", name) == nil {
			t.Errorf("%q passed", name)
		}
	}
}

func TestJobIDsMapToYARNsDirectories(t *testing.T) {
	for app, want := range map[string]string{
		"job_17_0001": "application_17_0001", "job_17_7": "application_17_0007", "job_17_12345": "application_17_12345",
		"job_17": "job_17", "wordcount": "wordcount",
	} {
		if got := AppDir("alice", app); got != "usercache/alice/appcache/"+want {
			t.Errorf("%s: got %s", app, got)
		}
	}
}
