def table(found):
    return ""
