#include "textflag.h"

// EACH_LINE applies op to every cache line of the CX bytes at AX. CX is not 0.
#define EACH_LINE(op) \
	ADDQ AX, CX   \
	ANDQ $-64, AX \
next:             \
	op   (AX)     \
	ADDQ $64, AX  \
	CMPQ AX, CX   \
	JCS  next

TEXT ·clwb(SB), NOSPLIT, $0-16
	MOVQ p+0(FP), AX
	MOVQ n+8(FP), CX
	EACH_LINE(CLWB)
	RET

TEXT ·clflushopt(SB), NOSPLIT, $0-16
	MOVQ p+0(FP), AX
	MOVQ n+8(FP), CX
	EACH_LINE(CLFLUSHOPT)
	RET

TEXT ·clflush(SB), NOSPLIT, $0-16
	MOVQ p+0(FP), AX
	MOVQ n+8(FP), CX
	EACH_LINE(CLFLUSH)
	RET

TEXT ·sfence(SB), NOSPLIT, $0-0
	SFENCE
	RET

TEXT ·cpuid(SB), NOSPLIT, $0-16
	MOVL leaf+0(FP), AX
	XORL CX, CX
	CPUID
	MOVL AX, eax+8(FP)
	MOVL BX, ebx+12(FP)
	RET
