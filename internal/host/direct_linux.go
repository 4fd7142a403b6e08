package host

import "syscall"

const directFlag = syscall.O_DIRECT
