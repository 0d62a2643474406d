#include "dcache/redis/account.h"

#include "base/core/memory.h"
#include "base/core/secret_buffer.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"
#include "dcache/redis/command.h"

static void set_password(redis_account *account, char *password) {
    memory_free_secret_text(account->password);
    account->password = password;
}

static bool read_password(redis_account *account, fault *why) {
    char *password = file_read_secret(account->password_file, why);
    if (password)
        set_password(account, password);
    return password != NULL;
}

static tls_client_options tls_options_of(const redis_account *account) {
    return (tls_client_options){account->ca, account->cert, account->key, .skip_resumption = true};
}

static bool read_tls_files(redis_account *account, fault *why) {
    tls_client_options files = tls_options_of(account);
    account->tls_files_stamp = tls_client_stamp(&files);
    tls_client *fresh = tls_client_create(&files, why);
    if (!fresh)
        return false;
    tls_client_free(account->tls);
    account->tls = fresh;
    return true;
}

bool redis_account_open(redis_account *account, const redis_server *first, const char *user,
                        const char *password_file, const redis_tls_options *tls, fault *why) {
    *account = (redis_account){
        .user = memory_copy_text(user ? user : first->user),
        .password = memory_copy_text(first->password),
        .password_file = memory_copy_text(password_file),
        .database = first->database,
        .ca = memory_copy_text(tls->ca),
        .cert = memory_copy_text(tls->cert),
        .key = memory_copy_text(tls->key),
        .server_name = memory_copy_text(tls->server_name),
    };
    return (!account->password_file || read_password(account, why)) &&
           (!first->uses_tls || read_tls_files(account, why));
}

void redis_account_close(redis_account *account) {
    set_password(account, NULL);
    tls_client_free(account->tls);
    char *texts[] = {account->user, account->password_file, account->ca,
                     account->cert, account->key,           account->server_name};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        free(texts[i]);
}

tls_connection *redis_account_connect(redis_account *account, buffered_socket *sock,
                                      const char *host) {
    if (!account->tls)
        return NULL;
    fault why;
    tls_client_options files = tls_options_of(account);
    if (tls_client_stamp(&files) != account->tls_files_stamp && !read_tls_files(account, &why))
        log_warning("%s; keeping the earlier certificates for Redis", why.text);
    return tls_connection_connect(account->tls, sock,
                                  account->server_name ? account->server_name : host, 0);
}

static void append_command(buffer *out, redis_request request) {
    redis_command *command = redis_command_create(&request);
    buffer_append_secret(out, command->text);
    explicit_bzero((char *)command->text.data, command->text.size);
    redis_command_finish(command, (redis_outcome){0});
}

static void append_login(const redis_account *account, buffer *out) {
    span user = span_of(account->user ? account->user : ""), password = span_of(account->password);
    if (!account->user && account->password_file && span_has(password, ':'))
        user = span_cut(&password, ':');
    if (user.size > 0)
        append_command(out, (redis_request){.words = {SPAN("AUTH"), user, password}});
    else
        append_command(out, (redis_request){.words = {SPAN("AUTH"), password}});
}

size_t redis_account_greet(redis_account *account, buffer *out) {
    fault unused;
    if (account->password_file)
        read_password(account, &unused);
    if (account->password)
        append_login(account, out);
    decimal_digits digits;
    span database = span_decimal(&digits, account->database);
    if (account->database != 0)
        append_command(out, (redis_request){.words = {SPAN("SELECT"), database}});
    return (size_t)(account->password != NULL) + (account->database != 0);
}
