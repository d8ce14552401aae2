# shellcheck shell=bash
# Completion for dsmrun. Options and their choices come from --help, so they cannot fall behind.

_dsmrun() {
    local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} help i value
    local -a source
    help=$("${COMP_WORDS[0]/#\~/$HOME}" --help 2>/dev/null)
    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        [=:@]) ((i++)) ;; # bash splits words at these
        -*) [[ ${COMP_WORDS[i + 1]} == = || -z $(_dsmrun_value "${COMP_WORDS[i]}" "$help") ]] || ((i++)) ;;
        *) return 0 ;; # the program's own arguments
        esac
    done
    value=$(_dsmrun_value "$previous" "$help")
    case $value in
    '')
        source=(-c)
        [[ $word != -* ]] || source=(-W "$(grep -oE -- ' --?[a-zA-Z][a-z-]*' <<<"$help")")
        ;;
    FILE | DIR) return 0 ;;
    JOB) source=(-W "$(sed -n "s|.* @txdsm/$EUID/[0-9]*/\([[:alnum:]._+-]*\)\$|\1|p" /proc/net/unix | sort -u)") ;;
    LIST) source=(-A hostname) ;;
    COMMAND) source=(-c) ;;
    'NAME[=VALUE]') source=(-e) ;;
    auto*) source=(-W "${value//|/ }") ;;
    *) source=(-W '') ;;
    esac
    [[ $word != */* ]] || return 0
    mapfile -t COMPREPLY < <(compgen "${source[@]}" -- "$word")
}

# Prints what --help shows after an option, such as FILE; nothing if it takes no value.
_dsmrun_value() {
    [[ $1 != -machinefile ]] || set -- -f "$2"
    [[ $1 =~ ^-[a-zA-Z-]+$ && $2 =~ \ $1(,\ -[a-z-]+)?\ ([A-Za][^[:space:]]*) ]] || return 0
    echo "${BASH_REMATCH[2]}"
}

complete -o default -F _dsmrun dsmrun
