// The files of the `base` image that are our own.
import { rootCertificates } from "node:tls";

/** A copy of setpriv that only `user` and root may run, and that runs as root. */
export const BECOME = "/usr/libexec/become";

const CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt";

/** Every command comes through a login shell, so this starts no program. It leaves PATH as the caller set it. */
const PROFILE = `[ -z "\${PS1-}" ] || PS1='\\u@\\h:\\w\\$ '
for script in /etc/profile.d/*.sh; do [ ! -r "$script" ] || . "$script"; done
unset script
`;

/** Not every host has sudo, and those that do tie it to their own PAM. This one takes its everyday options. */
const SUDO = `#!/bin/bash
user=root keep= shell= login= options=
while [[ $options || $1 == -?* ]]; do
  if [[ $options ]]; then option=-\${options:0:1} options=\${options:1}
  elif [[ $1 == --* ]]; then option=$1; shift
  else options=\${1:1}; shift; continue
  fi
  case $option in
    --) break ;;
    -u | --user) if [[ $options ]]; then user=$options options=; else user=$1; shift; fi ;;
    --user=*) user=\${option#*=} ;;
    -E | --preserve-env | --preserve-env=*) keep=1 ;;
    -s | --shell) shell=1 ;;
    -i | --login) shell=1 login=-l ;;
    -H | -n | -S | --set-home | --non-interactive | --stdin) ;;
    -k | -K | -v) [[ $options || $# != 0 ]] || exit 0 ;;
    *) echo "sudo: this sandbox's sudo has no option $option; it has -u, -E, -H, -i, -s and -n" >&2; exit 1 ;;
  esac
done
while IFS=: read -r name _ uid gid _ home _; do [[ $user != "$name" && $user != "#$uid" ]] || break; done < /etc/passwd
[[ $name ]] || { echo "sudo: unknown user $user" >&2; exit 1; }
variables=(HOME="$home" USER="$name" LOGNAME="$name" SUDO_USER="$USER" SUDO_UID="$UID")
[[ $keep ]] || variables=(-i PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin SHELL=/bin/bash
  \${TERM:+TERM="$TERM"} \${LANG:+LANG="$LANG"} \${LC_ALL:+LC_ALL="$LC_ALL"} "\${variables[@]}")
while [[ $1 == [A-Za-z_]*=* ]]; do variables+=("$1"); shift; done
[[ -z $shell || $# == 0 ]] || set -- -c "\${*@Q}"
[[ -z $shell ]] || set -- /bin/bash $login "$@"
[[ -z $login ]] || set -- /bin/sh -c 'cd; exec "$@"' sh "$@"
[[ $# != 0 ]] || { echo "usage: sudo [-u USER] [-EHins] [NAME=VALUE] COMMAND" >&2; exit 1; }
[[ $EUID == "$uid" ]] || exec ${BECOME} --reuid="$uid" --regid="$gid" --init-groups /usr/bin/env "\${variables[@]}" "$@"
exec /usr/bin/env "\${variables[@]}" "$@"
`;

/** By path. One that starts with `#!` is a program. */
export function baseSettings(): Record<string, string> {
  return {
    "etc/profile": PROFILE,
    "etc/os-release": 'NAME="Hostler base"\nPRETTY_NAME="Hostler base"\nID=hostler\n',
    "home/user/.profile": "[ ! -r ~/.bashrc ] || . ~/.bashrc\n",
    "usr/bin/sudo": SUDO,
    // Node's, since the host's would tell of its owner's private authorities.
    [CERTIFICATES.slice(1)]: `${rootCertificates.join("\n")}\n`,
  };
}

/** Where the programs of one distribution or another look for the certificates. */
export const CERTIFICATE_LINKS = [
  "etc/ssl/cert.pem",
  "usr/lib/ssl/cert.pem",
  "etc/pki/tls/cert.pem",
  "etc/pki/tls/certs/ca-bundle.crt",
].map((path): [string, string] => [path, CERTIFICATES]);
