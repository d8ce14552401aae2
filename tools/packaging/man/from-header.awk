# Usage: folder=FOLDER VERSION=VERSION awk -f from-header.awk txdsm.h
# Writes the manual's section 3. Each "---- Title ----" part of the header becomes a page, named
# after its first call; its other calls and macros become links to that page.

BEGIN { CODE_COLUMNS = 72 }

function escaped(text) {
    gsub(/\\/, "\\e", text)
    gsub(/-/, "\\-", text)
    return text ~ /^[.']/ ? "\\&" text : text
}

function prose(text) {
    gsub(/`/, "", text)
    text = escaped(text)
    gsub(/(dsm|DSM)_[A-Za-z_]*[A-Za-z]/, "\\fB\\%&\\fR", text)
    return text "\n"
}

function add_name(name) {
    names[page] = names[page] (names[page] ? ", " : "") name
    if (!(page in first))
        first[page] = name
}

# Declarations that follow each other share the comment above them.
function end_entry() {
    if (code)
        body[page] = body[page] ".PP\n.nf\n.ft B\n" code ".ft R\n.fi\n" (comment ? ".RS\n" comment ".RE\n" : "")
    else if (comment)
        body[page] = body[page] ".PP\n" comment
    code = comment = ""
}

function take_comment_line(line) {
    in_comment = line !~ /\*\/$/
    sub(/ *\*\/$/, "", line)
    sub(/^(\/\*| \*) */, "", line)
    if (line ~ /^---- What the macros are made of/)
        exit
    if (line ~ /^---- .* ----$/) {
        title[++page] = tolower(substr(line, 6, length(line) - 10))
        in_introduction = 1
    } else if (line != "") {
        comment = comment prose(line)
    } else if (comment) {
        comment = comment ".sp\n"
    }
    if (in_introduction && !in_comment) {
        in_introduction = 0
        end_entry()
    }
}

function take_call_line(line) {
    if (match(line, /^[a-z][a-z_0-9 ]* \**dsm_[a-z_]*\(/)) {
        call = substr(line, 1, RLENGTH - 1)
        sub(/.*[ *]/, "", call)
        add_name(call)
    }
    sub(/^ +/, "    ", line)
    while (length(line) > CODE_COLUMNS && match(substr(line, 1, CODE_COLUMNS), /.*, /)) {
        code = code escaped(substr(line, 1, RLENGTH - 1)) "\n"
        line = "    " substr(line, RLENGTH + 1)
    }
    code = code escaped(line) "\n"
}

function take_macro(line) {
    sub(/^#define /, "", line)
    add_name(substr(line, 1, index(line, "(") - 1))
    code = code escaped(substr(line, 1, index(line, ")"))) "\n"
}

# The header is wider than a terminal, so a comment inside a type becomes a paragraph.
function take_member(line,    text) {
    text = line
    if (!in_member_comment) {
        sub(/,? *\/\*.*/, "", line)
        sub(/^ */, "", line)
        comment = comment ".TP\n.B " escaped(line) "\n"
    }
    in_member_comment = text !~ /\*\/$/ && (in_member_comment || text ~ /\/\*/)
    if (!sub(/.*\/\* */, "", text) && !sub(/^      +/, "", text))
        return
    sub(/ *\*\/$/, "", text)
    comment = comment prose(text)
}

function see_also(own,    other, text) {
    for (other = 1; other <= page; other++)
        if (other != own)
            text = text ".BR " first[other] " (3),\n"
    return text ".BR txdsm (7)"
}

function write_page(number,    file, all, count, i) {
    file = ENVIRON["folder"] "/" first[number] ".3"
    print ".TH " toupper(first[number]) " 3 \"\" \"txdsm " ENVIRON["VERSION"] "\"\n.nh\n.ad l" >file
    print ".SH NAME\n" names[number] " \\- txdsm: " title[number] >file
    print ".SH SYNOPSIS\n.B #include <txdsm.h>\n.PP\nBuild with" >file
    print ".BR \"pkg\\-config \\-\\-cflags \\-\\-libs txdsm\" ." >file
    print ".SH DESCRIPTION\n" substr(body[number], length(".PP\n") + 1) ".SH RETURN VALUE" >file
    print returns ".SH SEE ALSO\n" see_also(number) >file
    close(file)
    count = split(names[number], all, ", ")
    for (i = 2; i <= count; i++) {
        file = ENVIRON["folder"] "/" all[i] ".3"
        print ".so man3/" first[number] ".3" >file
        close(file)
    }
}

# Of the opening comment, only the last paragraph is about calls.
!page {
    if (/^#ifndef/)
        returns = comment
    else if (/^ \*$/)
        comment = ""
    else if (/^ \* /)
        take_comment_line($0)
    if (/^#pragma GCC visibility push/) {
        title[++page] = "result codes and messages"
        comment = ""
    }
    next
}
in_comment { take_comment_line($0); next }
/^\/\*/ { end_entry(); take_comment_line($0); next }
/^$/ { end_entry(); next }
/^#define/ { take_macro($0); next }
/^(enum|struct).*\{$/ { in_type = 1; code = code escaped($0) " ... };\n"; next }
in_type && /^\}/ { in_type = 0; end_entry(); next }
in_type { take_member($0); next }
{ take_call_line($0) }

END {
    for (number = 1; number <= page; number++)
        write_page(number)
}
