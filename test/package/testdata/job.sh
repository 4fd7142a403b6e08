#!/usr/bin/env bash
# The main job, with the eyewall on the PATH, against the cluster in $EYEWALL_CLUSTER.
set -euxo pipefail

eyewall put --timeout 90s greeting hello
test "$(eyewall get --timeout 90s greeting)" = hello
printf '{"key":"a","value":"1"}\n{"key":"greeting","delete":true}\n' | eyewall batch --timeout 90s -
test "$(eyewall export --timeout 90s)" = '{"key":"a","value":"1"}'
seq 1000 | eyewall log append --timeout 90s numbers
diff <(eyewall log read --timeout 90s numbers) <(seq 1000)
eyewall verify --timeout 90s
echo "the job is done"
