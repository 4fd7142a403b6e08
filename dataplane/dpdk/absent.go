//go:build !dpdk

package dpdk

import (
	"errors"

	"github.com/eyewall-io/eyewall/dataplane"
)

func open(dataplane.Config, options) ([]dataplane.Port, error) {
	return nil, errors.New("this program was built without DPDK; install libdpdk-dev and build with -tags dpdk")
}
