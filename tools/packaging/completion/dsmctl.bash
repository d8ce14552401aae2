# shellcheck shell=bash
# Completion for dsmctl. Commands and options come from --help, so they cannot fall behind.

_dsmctl() {
    local program=${COMP_WORDS[0]/#\~/$HOME} word=${COMP_WORDS[COMP_CWORD]}
    local help command='' option='' wanted i
    local -A given=()
    help=$("$program" --help 2>/dev/null)
    [[ $word != = ]] || word= # bash splits words at this
    for ((i = 1; i < COMP_CWORD; i++)); do
        case $option,${COMP_WORDS[i]} in
        *,=) ;;
        ,-*) [[ -z $(_dsmctl_value "${COMP_WORDS[i]}" "$help") ]] || option=${COMP_WORDS[i]} ;;
        ,*) command=${command:-${COMP_WORDS[i]}} ;;
        *) given[$option]=${COMP_WORDS[i]} option= ;;
        esac
    done
    COMPREPLY=()
    wanted=$(_dsmctl_value "${option:-$command}" "$help")
    if [[ -z $option && $word == -* ]]; then
        _dsmctl_offer < <("$program" ${command:+"$command"} --help 2>/dev/null | grep -oE '^  --[a-z-]+' | tr -d ' ')
    elif [[ -z $option$command ]]; then
        _dsmctl_offer < <(sed -nE 's/^  ([a-z][a-z-]*) .*/\1/p' <<<"$help")
    elif [[ $wanted == JOB ]]; then
        _dsmctl_offer < <(sed -n "s|.* @txdsm/$EUID/[0-9]*/||p" /proc/net/unix | grep -v '^%' | sort -u)
    elif [[ $wanted == DIR ]]; then
        compopt -o dirnames 2>/dev/null
    elif [[ $wanted =~ OBJECT|DIRECTORY && -z ${given[--heap]:-} ]]; then
        # Only a running job's names: opening a stored heap may take long. Escaped ones are left out.
        _dsmctl_offer < <(timeout 2 "$program" ls ${given[--job]:+--job "${given[--job]}"} 2>/dev/null |
            sed -n '/\\/!s/^[^ ]*  //p')
    fi
    return 0
}

# Takes a candidate a line. Names are other people's text, so they are quoted and never expanded.
_dsmctl_offer() {
    local candidate
    while IFS= read -r candidate; do
        printf -v candidate %q "$candidate"
        [[ $candidate != "$word"* ]] || COMPREPLY+=("$candidate")
    done
}

# Prints what --help shows after a command or an option, such as DIR; nothing if it takes no value.
_dsmctl_value() {
    [[ $1 =~ ^[a-z-]+$ && $2 =~ $'\n'\ \ $1\ \[?([A-Z]+) ]] || return 0
    echo "${BASH_REMATCH[1]}"
}

complete -F _dsmctl dsmctl
