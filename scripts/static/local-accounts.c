/* Linked into the static binary. A static glibc still loads a shared module for each source of
 * users that /etc/nsswitch.conf names, and a module of another glibc can crash it. The source
 * "files" is built in, so the binary uses that alone. */
#include <nss.h>

__attribute__((constructor)) static void use_local_accounts(void)
{
    __nss_configure_lookup("passwd", "files");
    __nss_configure_lookup("group", "files");
    __nss_configure_lookup("initgroups", "files");
}
