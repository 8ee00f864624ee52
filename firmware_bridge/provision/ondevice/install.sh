#!/bin/sh
# Installs or upgrades the monitor on this machine: sudo sh install.sh [--replace-settings]
set -eu
here=$(dirname "$0")
carried=$(sed -n 's/^ *"python": "\(.*\)",$/\1/p' "$here/bundle.json")

# The system's own Python comes first, because only it can use the system's GPIO packages.
for name in "${PYTHON:-python3}" $(echo "$carried" | sed 's/^/python/'); do
    version=$("$name" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null) || continue
    if echo "$carried" | grep -qxF "$version"; then
        exec "$name" -I "$here/install.py" "$@"
    fi
done
{
    echo "Not installed: this system has $("${PYTHON:-python3}" -V 2>&1). The bundle is for:"
    sed -n 's/^ *"title": "\(.*\)",$/  \1/p; s/^ *"python": "\(.*\)",$/    Python \1/p' \
        "$here/bundle.json"
    echo "Install that Python, or run flash again with the right --board and --os."
} >&2
exit 2
