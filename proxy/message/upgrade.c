#include "proxy/message/upgrade.h"

/* Through a tunnel to HTTP/2 or TLS a client could ask the origin for any path under any identity.
 * Anything but `name[/version]` could hide one of those from us and show it to the origin. */
static bool is_harmless(span protocol) {
    span name = span_cut(&protocol, '/');
    return http_is_token(name) && (protocol.size == 0 || http_is_token(protocol)) &&
           !span_starts_with_nocase(name, SPAN("h2")) &&
           !span_starts_with_nocase(name, SPAN("HTTP")) &&
           !span_starts_with_nocase(name, SPAN("TLS"));
}

span upgrade_offer(request *req) {
    const http_head *head = &req->head;
    if (head->version != HTTP_1_1 ||
        !http_fields_have_token(&head->fields, HTTP_CONNECTION, SPAN("upgrade")))
        return (span){0};
    span offered = http_fields_joined(&head->fields, &req->arena, SPAN("Upgrade"));
    for (span rest = offered, protocol; http_list_next(&rest, &protocol);)
        if (!is_harmless(protocol))
            return (span){0};
    return offered;
}

static bool lists_name(span protocols, span name) {
    for (span protocol; http_list_next(&protocols, &protocol);)
        if (span_equal_nocase(span_cut(&protocol, '/'), name))
            return true;
    return false;
}

bool upgrade_was_offered(const request *req, const http_fields *fields) {
    span chosen = http_fields_get(fields, HTTP_UPGRADE);
    for (span protocol; http_list_next(&chosen, &protocol);)
        if (!lists_name(req->upgrade, span_cut(&protocol, '/')))
            return false;
    return req->upgrade.size > 0;
}

void upgrade_remove_hop_by_hop(request *req, http_head *head) {
    span protocols = {0};
    if (head->status == 101) {
        span chosen = http_fields_get(&head->fields, HTTP_UPGRADE);
        protocols = chosen.size > 0 ? chosen : req->upgrade;
    } else if (head->status == 426) {
        protocols = http_fields_joined(&head->fields, &req->arena, SPAN("Upgrade"));
    }
    http_fields_remove_hop_by_hop(&head->fields);
    if (protocols.size > 0) {
        http_fields_add(&head->fields, &req->arena, HTTP_CONNECTION, SPAN("Upgrade"));
        http_fields_add(&head->fields, &req->arena, HTTP_UPGRADE, protocols);
    }
}
