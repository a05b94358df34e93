# Only Go is needed, except by lint (golangci-lint, shellcheck) and test-engines.

GO ?= go
# For example, make test TESTFLAGS=-race
TESTFLAGS ?=
# How long each fuzz target runs.
FUZZTIME ?= 10s
# The text that the demo shuffles. The default is part of Go's own source.
FILE ?=
BENCHFLAGS ?=

COMMANDS := ./shuffled ./tools/shufflectl $(wildcard ./bench/shuffle-bench)

.PHONY: build test lint demo fuzz bench test-engines

build:
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/ $(COMMANDS)

test:
	$(GO) test $(TESTFLAGS) ./...

lint:
	$(GO) vet -tags engines ./...
	golangci-lint run --build-tags engines ./...
	git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck

demo:
	@$(GO) run ./tools/demo $(if $(FILE),"$$FILE")

fuzz:
	@set -e; \
	targets=$$($(GO) test -list '^Fuzz' ./fuzz); \
	targets=$$(echo "$$targets" | grep '^Fuzz'); \
	for target in $$targets; do \
		echo "$$target"; \
		$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) ./fuzz; \
	done

bench: build
	bin/shuffle-bench $(BENCHFLAGS)

test-engines: build
	$(MAKE) -C bench/engines test
