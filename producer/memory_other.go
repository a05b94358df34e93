//go:build !linux && !darwin

package producer

import "errors"

func machineMemory() (uint64, error) { return 0, errors.ErrUnsupported }
