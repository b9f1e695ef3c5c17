
function __fcache_options
    set -l typed (commandline -ct | string replace -r '^(-o|--options=)' '')
    set -l item (string replace -r '.*,' '' -- "$typed")
    set -l earlier (string replace -r '[^,]*$' '' -- "$typed")
    if set -l key (string match -r '^(?:@PATHS@)=' -- "$item")
        set argv $key(__fish_complete_path (string replace -- $key '' $item))
    end
    printf '%s\n' "$earlier"$argv
end

complete -c fcache -n "__fish_seen_subcommand_from mount" -s o -l options -x -a "(__fcache_options @ALL@)"
complete -c fcache -n "__fish_seen_subcommand_from set; and test (count (commandline -opc)) -ge 3" -f -a "(__fcache_options @LIVE@)"
