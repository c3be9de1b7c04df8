#!/bin/sh
# Install polymarch as users do, outside the checkout and with no compiler, and run an example from that install.
# With "git", it comes from this repository's last commit through a git+file URL; otherwise from a built wheel.
set -eu
root=$(pwd)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT

if [ "${1:-wheel}" = git ]; then
    source="git+file://$root"
else
    .venv/bin/python -m build --outdir "$work/dist" . > "$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
    source=$(echo "$work"/dist/*.whl)
fi
.venv/bin/python -m venv "$work/venv"
cd "$work"
CC=false CXX=false venv/bin/pip install --quiet --no-compile --only-binary :all: --no-binary polymarch \
    --constraint "$root/constraints.txt" "$source"

package=$(venv/bin/python -c 'import polymarch; print(polymarch.__path__[0])')
test -f "$package/py.typed"
# A file in its place keeps even root from writing the kernels' cache into the install.
rm -rf "$package/../pipeline/__pycache__"
touch "$package/../pipeline/__pycache__"

export XDG_CACHE_HOME="$work/cache" POLYMARCH_HOME="$work/home"
venv/bin/polymarch run vanderpol --no-prefect 2> first.log || { cat first.log; exit 1; }
grep -q Compiling first.log
test -s results/vanderpol/report.html
venv/bin/polymarch query vanderpol degree-distribution > /dev/null
venv/bin/polymarch run vanderpol --no-prefect --no-report --store again > /dev/null 2> second.log
if grep Compiling second.log; then exit 1; fi
echo "The install from $source works."
