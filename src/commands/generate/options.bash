
_fcache_with_options() {
    local line=${COMP_LINE:0:COMP_POINT} words
    local typed=${line##* }
    local item=${typed##*,} before=${line%"$typed"}
    if [[ $before =~ \ mount\ (.*\ )?(-o|--options)\ +$ ]]; then
        words='@ALL@'
    elif [[ $before =~ ^[^\ ]+\ +set\ +[^\ ]+\  ]]; then
        words='@LIVE@'
    else
        _fcache "$@"
        return
    fi
    local found word
    if [[ $item =~ ^(@PATHS@)= ]]; then
        mapfile -t found < <(compgen -f -P "${item%%=*}=" -- "${item#*=}")
    else
        mapfile -t found < <(compgen -W "$words" -- "$item")
    fi
    # bash replaces only what follows the last "=" or ":".
    local kept=${typed%"${typed##*[=:]}"}
    COMPREPLY=()
    for word in "${found[@]}"; do
        [[ $word == *=?* && -d ${word#*=} ]] && word+=/
        word=${typed%"$item"}$word
        COMPREPLY+=("${word#"$kept"}")
    done
    compopt -o nospace +o default +o bashdefault 2>/dev/null
}

complete -F _fcache_with_options -o bashdefault -o default fcache
