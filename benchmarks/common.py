def print_table(h,rows):
    for r in [h,*rows]: print(*r,sep=' | ')
