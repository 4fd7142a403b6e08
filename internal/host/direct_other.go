//go:build !linux

package host

const directFlag = 0
