#!/bin/sh
# Fetches the libraries that the pages use into vendor/, with their licences. It needs npm.
set -eu
cd "$(dirname "$0")"
packed=$(mktemp -d)
trap 'rm -r "$packed"' EXIT
rm -rf vendor && mkdir vendor

fetch() {
  npm pack --silent --pack-destination "$packed" "$1@$2" >/dev/null
  tar -xzf "$packed/$1-$2.tgz" -C "$packed"
  mv "$packed/package" "$packed/$1"
  { echo "$1 $2"; echo; cat "$packed/$1/LICENSE"; } >"vendor/$1.LICENSE"
}
module() { sed -e '/^\/\/# sourceMappingURL/d' -e 's|from"preact"|from"./preact.js"|' "$packed/$1" >"vendor/$2"; }

fetch preact 10.29.8
module preact/dist/preact.module.js preact.js
module preact/hooks/dist/hooks.module.js hooks.js
fetch htm 3.1.1
module htm/dist/htm.module.js htm.js
fetch uplot 1.6.32
module uplot/dist/uPlot.iife.min.js uplot.js
module uplot/dist/uPlot.min.css uplot.css
fetch swagger-ui-dist 5.36.0
cat "$packed/swagger-ui-dist/NOTICE" "$packed/swagger-ui-dist/swagger-ui-bundle.js.LICENSE.txt" >>vendor/swagger-ui-dist.LICENSE
for name in swagger-ui-bundle.js swagger-ui.css; do
  gzip -9nc "$packed/swagger-ui-dist/$name" >"vendor/$name.gz"
done
