#include "admin/upgrade.h"

#include "base/core/json.h"
#include "base/runtime/service.h"

static void reply(void *context, const upgrade_outcome *outcome) {
    admin_request *req = context;
    if (outcome->failure)
        admin_reply_error(req, 400, "%s", outcome->failure);
    else
        admin_reply_json(req, 200,
                         json_pack("{sb si so}", "upgraded", true, "pid", outcome->pid, "version",
                                   json_from_text(outcome->version)));
}

void admin_serve_upgrade(void *context, admin_request *req) {
    fault why;
    if (!service_upgrade(context, reply, req, &why))
        admin_reply_error(req, 409, "%s", why.text);
}

void admin_report_upgrade(void *context, json_t *status) {
    upgrade_report report = service_report_upgrade(context);
    json_t *failure =
        report.last_failure.size > 0 ? json_from_bytes(report.last_failure) : json_null();
    json_object_set_new(
        status, "upgrade",
        json_pack("{sb so}", "under_way", report.is_under_way, "last_failure", failure));
}
