//go:build !linux

package send

// Other systems copy every range, and take no advice.
const haveSendfile = false

func adviseWillNeed(int, int64, int64) {}

func adviseDontNeed(int, int64, int64) {}
