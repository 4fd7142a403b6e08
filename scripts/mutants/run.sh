#!/usr/bin/env bash
# Plants each bug in this folder and requires the simulator to catch it.
#
#   scripts/mutants/run.sh [NAME]...
#
# A patch is applied to copies of the files, which reach the compiler through
# -overlay; the checkout is never changed. Its Test line names the scenario that
# must fail, and its Expect line the reason. One of the first 2,000 random seeds
# must fail too; SEEDS=N changes how many, and 0 leaves them out. They are
# those of TestSeeds, unless a Seeds line names another test, or says none.
set -euo pipefail
cd "$(dirname "$0")/../.."
root=$PWD
seeds=${SEEDS:-2000}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

die() {
	echo "$*" >&2
	exit 1
}

field() { sed -n "s/^$1: //p" "$2"; }

# plant builds the simulator with one patch, as $work/planted.
plant() {
	local patch=$1 tree file separator=
	tree=$(mktemp -d -p "$work")
	{
		printf '{"Replace": {'
		while read -r file; do
			cp --parents "$file" "$tree"
			printf '%s"%s": "%s"' "$separator" "$root/$file" "$tree/$file"
			separator=,
		done < <(sed -n 's|^+++ b/||p' "$patch")
		printf '}}\n'
	} >"$work/overlay.json"
	GIT_CEILING_DIRECTORIES=$work git -C "$tree" apply "$root/$patch" || die "$patch no longer applies; update it"
	go test -c -vet=off -overlay "$work/overlay.json" -o "$work/planted" ./internal/testkit/sim || die "$patch no longer compiles; update it"
}

# catches runs the planted simulator, and prints the line on which it failed.
catches() {
	local reason=$1
	shift
	! "$work/planted" -test.failfast "$@" >"$work/out" 2>&1 &&
		grep -E -m1 -o "\.go:[0-9]+: at .*($reason).*" "$work/out" | cut -d' ' -f2- | cut -c1-160
}

patches=()
for name in "$@"; do
	patches+=("scripts/mutants/$name.patch")
	test -f "${patches[-1]}" || die "there is no ${patches[-1]}"
done
((${#patches[@]})) || patches=(scripts/mutants/*.patch)

go test -c -vet=off -o "$work/sound" ./internal/testkit/sim
missed=0
for patch in "${patches[@]}"; do
	test=$(field Test "$patch")
	"$work/sound" -test.v -test.run "^$test\$" >"$work/out" 2>&1 && grep -q "^--- PASS: $test " "$work/out" ||
		die "$test does not pass even without $patch"
	plant "$patch"
	basename "$patch" .patch
	if line=$(catches "$(field Expect "$patch")" -test.run "^$test\$"); then
		echo "  caught by $test $line"
	else
		echo "  MISSED by $test"
		missed=1
	fi
	((seeds)) || continue
	random=$(field Seeds "$patch")
	[[ $random != none ]] || continue
	if line=$(catches . -test.run "^${random:-TestSeeds}\$" -seeds "$seeds"); then
		echo "  caught by seed $(grep -m1 -oP 'FAIL: Test\w+/\K[0-9]+' "$work/out") $line"
	else
		echo "  MISSED by $seeds seeds"
		missed=1
	fi
done
exit $missed
