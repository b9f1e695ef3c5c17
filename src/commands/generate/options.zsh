_fcache_options() {
    local all='@ALL@'
    local live='@LIVE@'
    local names=${(P)argv[-1]}
    compset -P '*,'
    if compset -P '(@PATHS@)='; then
        _files
    else
        compadd -S '' -- ${=names}
    fi
}
