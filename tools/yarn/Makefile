# Builds target/shuffled-yarn.jar: the auxiliary services, with shuffled and shufflectl inside.

# The processors that the jar runs on, such as "amd64 arm64".
ARCHES ?= $(shell go env GOARCH)
MVN ?= mvn -B -q

.PHONY: jar test programs clean

jar: programs
	$(MVN) package -DskipTests

# The tests run the programs, so they need Linux.
test: programs
	$(MVN) package

programs:
	rm -rf target/programs target/classes/shuffled/yarn/linux-*
	for arch in $(ARCHES); do \
		CGO_ENABLED=0 GOOS=linux GOARCH=$$arch go build -trimpath -ldflags=-s -o target/programs/linux-$$arch/ \
			../../shuffled ../shufflectl || exit; \
	done

clean:
	rm -rf target
