def present(*a): return ""
