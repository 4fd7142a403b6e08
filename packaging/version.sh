#!/usr/bin/env bash
# Prints the Debian version of the checkout in the current folder. Later commits sort higher.
#   v1.2.0 -> 1.2.0    v1.2.0-rc1 -> 1.2.0~rc1    three commits on -> 1.2.0+3.gHASH    no tag -> 0.0.0+COMMITS.gHASH
set -euo pipefail

if ! hash=$(git rev-parse --short HEAD 2>/dev/null); then
	echo 0.0.0+unknown
	exit
fi
if tag=$(git describe --tags --abbrev=0 --match 'v[0-9]*' 2>/dev/null); then
	version=$(tr -- - '~' <<<"${tag#v}")
	commits=$(git rev-list --count "$tag..HEAD")
else
	version=0.0.0
	commits=$(git rev-list --count HEAD)
fi
((commits == 0)) || version+="+$commits.g$hash"
git diff --quiet HEAD || version+=+dirty
echo "$version"
