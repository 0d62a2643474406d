#include "dcache/redis/account.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "dcache/redis/command.h"

static char *copy_text(const char *text) {
    return text ? memory_copy(text, strlen(text)) : NULL;
}

static void set_password(redis_account *account, char *password) {
    if (account->password)
        memory_free_secret(account->password, strlen(account->password));
    account->password = password;
}

static bool read_password(redis_account *account, fault *why) {
    char *password = file_read_secret(account->password_file, why);
    if (password)
        set_password(account, password);
    return password != NULL;
}

bool redis_account_open(redis_account *account, const farm_options *options, fault *why) {
    const redis_server *first = &options->redis.items[0];
    *account = (redis_account){
        .user = copy_text(options->redis_user ? options->redis_user : first->user),
        .password = copy_text(first->password),
        .password_file = copy_text(options->redis_password_file),
        .database = first->database,
    };
    return !account->password_file || read_password(account, why);
}

void redis_account_close(redis_account *account) {
    set_password(account, NULL);
    free(account->user);
    free(account->password_file);
}

static void append_command(buffer *out, redis_request request) {
    redis_command *command = redis_command_create(&request);
    buffer_append(out, command->text);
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
    redis_digits digits;
    span database = redis_decimal(&digits, account->database);
    if (account->database != 0)
        append_command(out, (redis_request){.words = {SPAN("SELECT"), database}});
    append_command(out, (redis_request){.words = {SPAN("PING")}});
    return 1U + (account->password != NULL) + (account->database != 0);
}
