-- Asks for the URL with a query that counts up from the script's argument, and reports as
-- wrk-report.lua does.
local before, after, number

function init(arguments)
  before, after = wrk.format(nil, wrk.path .. "?NUMBER"):match("(.*)NUMBER(.*)")
  number = tonumber(arguments[1]) - 1
end

function request()
  number = number + 1
  return before .. string.format("%d", number) .. after
end

dofile((debug.getinfo(1, "S").source:gsub("^@(.*)numbered", "%1report")))
