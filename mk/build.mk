# Compiles one variant: release into build/, or VARIANT=asan, tsan or fuzz into a folder below it.

# These two link the whole program, which is slow with LTO. So unless VARIANT or LTO is given, they
# use the objects that `make test` builds for them.
ifeq ($(origin LTO),undefined)
VARIANT ?= $(if $(filter unit fuzz-replay,$(MAKECMDGOALS)),asan,release)
endif
VARIANT ?= release
OUT := $(if $(filter release,$(VARIANT)),build,build/$(VARIANT))
FOLDERS := base communicator dcache admin balancer repository proxy cli

ifeq ($(origin CC),default)
CC := gcc
endif

LIBRARIES := openssl libuv libprotobuf-c yaml-0.1 jansson libnghttp2 libxxhash zlib libbrotlidec \
             hiredis libpcre2-8 libbrotlienc libzstd libdeflate libcrypt

# Newer systems have llhttp as a library. Debian 12 ships its C sources, which accept ambiguous
# line ends unless they are built in strict mode.
ifeq ($(shell pkg-config --exists libllhttp 2>/dev/null && echo yes),yes)
LIBRARIES += libllhttp
else
LLHTTP_FLAGS := -isystem /usr/share/include/llhttp -DLLHTTP_STRICT_MODE=1
LLHTTP_OBJECTS := $(addprefix $(OUT)/obj/llhttp/,api.o http.o llhttp.o)
endif

# HTTP/3 is built if its libraries are there; `make HTTP3=no` leaves it out.
HTTP3 ?= $(shell pkg-config --exists 'libngtcp2 >= 0.12 libnghttp3 >= 0.8' && echo yes || echo no)
ifeq ($(HTTP3),yes)
LIBRARIES += libngtcp2 libnghttp3
LEFT_OUT := proxy/server/without_http3.c cli/client/without_http3.c
else
LEFT_OUT := $(addprefix proxy/http3/,first_packet.c protection.c support.c transport.c) \
            $(wildcard proxy/server/http3_*.c) cli/client/visit_http3.c
endif

# So is AES-GCM by ipsec-mb, if its header is of a version from 1.3 to 1.5; `make IPSEC_MB=no` leaves
# it out. The library itself is not linked, but loaded at run time.
IPSEC_MB ?= $(shell grep -qs 'define IMB_VERSION_STR "1\.[345]\.' /usr/include/intel-ipsec-mb.h && \
              $(CC) -dumpmachine | grep -q ^x86_64 && echo yes || echo no)
LEFT_OUT += base/provider/$(if $(filter yes,$(IPSEC_MB)),without_)ipsec_mb.c

FLAGS_release := -O2 -g -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2 -fstack-protector-strong \
                 -fstack-clash-protection -fno-plt
FLAGS_asan := -O1 -g -fno-omit-frame-pointer -fsanitize=address,undefined -fno-sanitize-recover=all
FLAGS_tsan := -O1 -g -fsanitize=thread
FLAGS_fuzz := $(FLAGS_asan) -fsanitize=fuzzer-no-link

# The program is optimised at link time, where the compiler can; `make LTO=` turns that off and links
# sooner. ar needs gcc's plugin to list the symbols of such objects.
ifeq ($(VARIANT),release)
LTO_PLUGIN := $(wildcard $(shell $(CC) -print-file-name=liblto_plugin.so))
LTO := $(if $(LTO_PLUGIN),$(shell $(CC) -flto=auto -fuse-linker-plugin -Werror -fsyntax-only -x c \
         /dev/null 2>/dev/null && echo -flto=auto -fuse-linker-plugin))
endif

WARNINGS := -Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wvla \
            -Werror
SOURCE_FLAGS := -std=c11 -D_GNU_SOURCE -iquote . -isystem build/generated $(LLHTTP_FLAGS) \
                $(shell pkg-config --cflags $(LIBRARIES) 2>/dev/null)
CODE_FLAGS := $(FLAGS_$(VARIANT)) -fPIE -pthread $(CFLAGS)
COMPILE = $(CC) $(SOURCE_FLAGS) $(CPPFLAGS) $(CODE_FLAGS) $(LTO) -MD -MP -c $< -o $@
LINK = $(CC) $(CODE_FLAGS) $(LTO) -pie -Wl,-z,relro,-z,now,--as-needed $(LDFLAGS) -o $@ $^ \
       $(shell pkg-config --libs $(LIBRARIES)) -lm

SOURCES := $(filter-out $(LEFT_OUT),$(sort $(shell find $(wildcard $(FOLDERS)) -name '*.c')))
GENERATED := $(patsubst %.proto,build/generated/%.pb-c.c,$(wildcard proto/*.proto))
objects_of = $(patsubst %.c,$(OUT)/obj/%.o,$(1))

# Everything but main(), for the program and for whatever tests or measures it.
ARCHIVE := $(OUT)/libtlsfarm.a

.PHONY: prerequisites
prerequisites:
	@scripts/packages check build

$(OUT)/tlsfarm: $(OUT)/obj/cli/main.o $(ARCHIVE)
	@echo "  link $@"
	@$(LINK)

# Rewritten only when other files are left out than last time, as after a library is installed.
LEFT_OUT_STAMP := $(OUT)/left-out
$(shell mkdir -p $(OUT) && { grep -qsxF '$(LEFT_OUT)' $(LEFT_OUT_STAMP) || \
                             echo '$(LEFT_OUT)' >$(LEFT_OUT_STAMP); })

$(ARCHIVE): $(call objects_of,$(filter-out cli/main.c,$(SOURCES)) $(GENERATED)) $(LLHTTP_OBJECTS) \
            $(LEFT_OUT_STAMP)
	@rm -f $@ && $(AR) qcsT $(if $(LTO),--plugin $(LTO_PLUGIN)) $@ $(filter %.o,$^)

$(OUT)/obj/%.o: %.c mk/build.mk | prerequisites $(GENERATED)
	@echo "  cc   $<" && { test -d $(@D) || mkdir -p $(@D); } && exec $(COMPILE) $(WARNINGS)

$(OUT)/obj/build/generated/%.o: build/generated/%.c mk/build.mk | $(GENERATED)
	@mkdir -p $(@D) && $(COMPILE)

$(OUT)/obj/llhttp/%.o: /usr/share/llhttp/%.c mk/build.mk
	@mkdir -p $(@D) && $(COMPILE)

# Where these sources are missing, let `prerequisites` say which package has them.
/usr/share/llhttp/%.c: | prerequisites
	@test -e $@

build/generated/%.pb-c.c: %.proto | prerequisites
	@mkdir -p build/generated && protoc-c --c_out=build/generated $<

-include $(shell find $(OUT)/obj -name '*.d' 2>/dev/null)
