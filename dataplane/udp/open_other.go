//go:build !linux

package udp

import "github.com/eyewall-io/eyewall/dataplane"

func openLane(c dataplane.Config, lane int) (dataplane.Port, error) { return openPortable(c, lane) }

func openClient(c dataplane.Config) (dataplane.Port, error) { return openPortable(c, 0) }
