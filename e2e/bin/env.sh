# shellcheck shell=bash
# Sourced by the other scripts: where things are.
E2E=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
ROOT=$(dirname "$E2E")
CACHE=${MCPGATE_E2E_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/mcpgate-e2e}
export E2E ROOT CACHE
export PATH=$E2E/node_modules/.bin:$CACHE/bin:$PATH:/usr/sbin:/sbin
