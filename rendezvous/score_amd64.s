//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// FINISH stores the least of the eight lanes of Y1, and moves to the next group.
#define FINISH \
	VEXTRACTI128 $1, Y1, X2; \
	VPMINUD      X2, X1, X1; \
	VPSHUFD      $0x4e, X1, X2; \
	VPMINUD      X2, X1, X1; \
	VPSHUFD      $0xb1, X1, X2; \
	VPMINUD      X2, X1, X1; \
	VMOVD        X1, (DI); \
	ADDQ         $4, DI; \
	ADDQ         $group__size, BX

// func lowest(k kernel, key uint32, groups []group, scores *[batch]uint32)
TEXT ·lowest(SB), NOSPLIT, $0-40
	MOVL key+4(FP), AX
	MOVQ groups_base+8(FP), BX
	MOVQ groups_len+16(FP), DX
	MOVQ scores+32(FP), DI
	CMPB k+0(FP), $const_kernelAVX2
	JA   avx512
	JB   plain

	VMOVD        AX, X0
	VPBROADCASTD X0, Y0

avx2Group:
	MOVQ     group_rows(BX), SI
	MOVQ     (group_rows+8)(BX), CX
	VPCMPEQD Y1, Y1, Y1

avx2Row:
	VPMULLD row_mul(SI), Y0, Y2
	VPMULLD (row_mul+32)(SI), Y0, Y3
	VPXOR   row_xor(SI), Y2, Y2
	VPXOR   (row_xor+32)(SI), Y3, Y3
	VPMINUD Y3, Y2, Y2
	VPMINUD Y2, Y1, Y1
	ADDQ    $row__size, SI
	DECQ    CX
	JNZ     avx2Row

	FINISH
	DECQ DX
	JNZ  avx2Group
	VZEROUPPER
	RET

avx512:
	VPBROADCASTD AX, Z0

avx512Group:
	MOVQ       group_rows(BX), SI
	MOVQ       (group_rows+8)(BX), CX
	VPTERNLOGD $0xff, Z0, Z0, Z1

avx512Row:
	VPMULLD row_mul(SI), Z0, Z2
	VPXORD  row_xor(SI), Z2, Z2
	VPMINUD Z2, Z1, Z1
	ADDQ    $row__size, SI
	DECQ    CX
	JNZ     avx512Row

	VEXTRACTI64X4 $1, Z1, Y2
	VPMINUD       Y2, Y1, Y1
	FINISH
	DECQ DX
	JNZ  avx512Group
	VZEROUPPER
	RET

plain:
	JMP ·lowestGo(SB)
