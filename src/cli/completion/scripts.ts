// Each script hands the line, up to the cursor, to `hostler completion SHELL --answer`, so none of them goes stale.
// The answer's first line is `files` if paths fit too, and each further one is a word, a tab and a description.

const BASH = `_hostler() {
  local reply paths word
  mapfile -t reply < <(printf %s "\${COMP_LINE:0:COMP_POINT}" | command hostler completion bash --answer 2>/dev/null)
  # Bash replaces only what follows the last : or = of a word.
  local typed=\${COMP_LINE:0:COMP_POINT}
  typed=\${typed##*[[:space:]]}
  local kept=\${typed%"$2"}
  COMPREPLY=()
  for word in "\${reply[@]:1}"; do
    word=\${word%%$'\\t'*}
    COMPREPLY+=("\${word#"$kept"}")
  done
  if [[ \${reply[0]-} == files ]]; then
    mapfile -t paths < <(compgen -f -- "$2")
    if (( \${#paths[@]} )); then compopt -o filenames; COMPREPLY+=("\${paths[@]}"); fi
  fi
  if [[ \${COMPREPLY[0]-} == *: ]]; then compopt -o nospace; fi
}
complete -F _hostler hostler`;

const ZSH = `#compdef hostler
_hostler() {
  local -a reply whole open
  local entry word about result=1
  reply=("\${(@f)$(print -rn -- "\${words[1,CURRENT-1]} $PREFIX" | command hostler completion zsh --answer 2>/dev/null)}")
  for entry in "\${(@)reply[2,-1]}"; do
    word=\${entry%%$'\\t'*} about=\${entry#*$'\\t'}
    if [[ $word == *: ]]; then open+=("$word"); else whole+=("\${word//:/\\\\:}\${about:+:$about}"); fi
  done
  _describe hostler whole && result=0
  compadd -S '' -a open && result=0
  if [[ $reply[1] == files ]]; then
    compset -P '--[^=]#='
    _files && result=0
  fi
  return result
}
if [[ $funcstack[1] == _hostler ]]; then _hostler "$@"; else compdef _hostler hostler; fi`;

const FISH = `function __hostler_complete
    set -l reply (printf %s (commandline -cp | string collect) | command hostler completion fish --answer 2>/dev/null)
    string join \\n -- $reply[2..]
    if test "$reply[1]" = files
        set -l word (string match -r -- '^(--[^=]*=|)(.*)' (commandline -ct))
        printf '%s\\n' "$word[2]"(__fish_complete_path "$word[3]")
    end
end
complete -c hostler -f -a '(__hostler_complete)'`;

export const SCRIPTS = { bash: BASH, zsh: ZSH, fish: FISH };
export type Shell = keyof typeof SCRIPTS;
