# shellcheck shell=bash
# shellcheck source=utils_ec/recipe_path.sh
. utils_ec/recipe_path.sh
