# Runs real Hadoop and Tez against shuffled. Needs Linux, a JDK and Maven; see README.md.

MVN ?= mvn -B -q
# For example, make test TESTFLAGS='-run Killed'
TESTFLAGS ?=
GO_TEST := go test -tags engines -count=1 -timeout 20m -v

.PHONY: test jars samples clean

test: jars
	$(MAKE) -C ../../tools/yarn test
	$(GO_TEST) $(TESTFLAGS) .

jars: target/lib/shuffled-rig-0.jar

# Jars of an earlier version must not stay on the class path.
target/lib/shuffled-rig-0.jar: pom.xml $(shell find src -type f)
	rm -rf target/lib
	$(MVN) package || { rm -f $@; exit 1; }

samples: jars
	$(GO_TEST) -run '^TestRegenerateSamples$$' . -regenerate

clean:
	rm -rf target
